"""Why a model with further effects is estimable on few rows, or on none."""

import numpy as np
from scipy import sparse

from akmboot.columns.encode import Codes
from akmboot.errors import DataError
from akmboot.kernels.jit import Flags
from akmboot.sample.cells import Cells
from akmboot.sample.select import Selection
from akmboot.spec.selection import SelectionRules

_FEW = 0.5
_REMEDIES = {
    "firms": "So it is nested in the firms, as zone x occupation is, or the firms are nested in it, as in industries. "
    "Use a column whose levels firms share, such as occupation alone, and put the rest in groups or controls",
    "workers": "So it hardly changes within a worker, and the worker effects hold it already. Put it in groups instead",
}


def _largest_linked(cells: Cells, level: Codes, partner: Codes) -> float:
    """Returns the share of the rows in the largest set of levels that are linked by sharing a partner."""
    from scipy.sparse.csgraph import connected_components  # Slow to import, and seldom needed.

    size = level.count + partner.count
    links = sparse.coo_array((np.ones(len(level.codes)), (level.codes, partner.codes + level.count)), (size, size))
    component = connected_components(links, directed=False)[1]
    return float(np.bincount(component[level.codes], cells.sizes).max() / cells.sizes.sum())


def _cause(cells: Cells, rules: SelectionRules) -> str | None:
    partners = {"firms": Codes(cells.firm, cells.n_firms)} if rules.has_firms else {}
    partners["workers"] = Codes(cells.worker, cells.n_workers)
    for name, level in zip(rules.further, cells.further, strict=True):
        if np.ptp(level.codes) == 0:
            return f"The effect {name} has one level in the connected set. Check its columns."
        if np.count_nonzero(np.bincount(level.codes)) > _FEW * cells.sizes.sum():
            return f"The effect {name} has about a level for each row. A continuous column belongs in controls.numeric."
        for title, partner in partners.items():
            if (share := _largest_linked(cells, level, partner)) < 1 - _FEW / 2:
                remedy = _REMEDIES.get(title, "So one of the two is nested in the other. Keep the finer one")
                return (
                    f"The levels of the effect {name} fall into sets that share no {title}, and the largest has "
                    f"{share:.0%} of the rows. Effects in different sets cannot be compared. {remedy}."
                )
        partners[f"levels of {name}"] = level
    return None


def doubt_estimable(
    cells: Cells, selection: Selection, estimable: Flags, rule: str, rules: SelectionRules
) -> str | None:
    """Returns a warning if under half of the connected rows are left. It raises a DataError if an effect is lost."""
    if (
        rules.has_firms and not cells.is_mover.any()
    ):  # The two-way model has no sample either, and its message says why.
        return None
    kept, connected = cells.some(selection.kept), cells.some(selection.connected[cells.firm])
    is_lost = not kept.n_workers or not np.ptp(kept.columns() if rules.has_firms else kept.levels, axis=0).all()
    if not is_lost and kept.sizes.sum() >= _FEW * connected.sizes.sum():
        return None
    cause = _cause(connected if connected.is_mover.any() else cells, rules) or (
        "Too few workers change one effect while they keep the others. If some always change together, as age and "
        "year do, make one a control. Otherwise use a longer panel, or merge rare levels."
    )
    if is_lost:
        without = "" if rule == "connected" else f", also without any one {rule}"
        raise DataError(f"There is no set of rows in which all effects vary and are identified{without}.", cause)
    shares = (cells.sizes[own].sum() / connected.sizes.sum() for own in (estimable, selection.kept))
    return (
        "All effects are identified in {:.0%} of the connected rows, and selection keeps {:.0%}. ".format(*shares)
        + cause
    )
