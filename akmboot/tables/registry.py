"""Every kind of table, in the order of the terminal and of the report."""

from akmboot.tables.between_firms import BetweenFirms
from akmboot.tables.changes import Changes
from akmboot.tables.checks import Checks
from akmboot.tables.comparisons import Comparisons
from akmboot.tables.controls import Controls
from akmboot.tables.differences import Differences
from akmboot.tables.gaps import Gaps
from akmboot.tables.gradients import Gradients
from akmboot.tables.hypotheses import Tests
from akmboot.tables.kind import Kind
from akmboot.tables.moments import Decompositions, Groups, Relations
from akmboot.tables.projections import Projections
from akmboot.tables.sample import Steps
from akmboot.tables.stayers import Stayers
from akmboot.tables.top_coding import TopCoded

KINDS: list[Kind] = [
    Steps(),
    TopCoded(),
    Decompositions(),
    Changes(),
    BetweenFirms(),
    Stayers(),
    Comparisons(),
    Groups(),
    Relations(),
    Gradients(),
    Differences(),
    Gaps(),
    Projections(),
    Tests(),
    Controls(),
    Checks(),
]
