"""The definitions of docs/explanation/method.md, row by row with dense matrices. It shares no code with akmboot."""

from collections import Counter, defaultdict
from functools import cached_property
from itertools import combinations, permutations

import numpy as np
import polars as pl
from scipy import linalg

KEYWORDS = {"observation": ["row"], "match": ["worker", "firm"], "worker": ["worker"]}


def pseudo_inverse(matrix):
    """NumPy's own cutoff is so near the rounding of a zero singular value that some LAPACKs invert one."""
    return np.linalg.pinv(matrix, rtol=1e-11)


def _keys(frame, columns):
    return list(frame.select(columns).iter_rows())


def _components(firms, pairs):
    """A label for each firm, from (worker, firm) pairs."""
    label = {firm: firm for firm in firms}
    careers = defaultdict(set)
    for worker, firm in pairs:
        careers[worker].add(firm)
    for career in careers.values():
        merged = {label[firm] for firm in career}
        if len(merged) > 1:
            label = {firm: min(merged) if old in merged else old for firm, old in label.items()}
    return label


def _keep_largest(frame, label):
    classes, rows = defaultdict(list), Counter(frame["firm"])
    for firm, name in label.items():
        classes[name].append(firm)
    best = max(classes.values(), key=lambda firms: (len(firms), sum(rows[f] for f in firms), -min(firms)), default=[])
    return frame.filter(pl.col("firm").is_in(best))


def units(frame, columns, fall_back="rows"):
    """Each row's cluster. A worker in one cluster falls back to "rows", to "matches", to the "worker", or not."""
    keys, seen, firms = _keys(frame, columns), defaultdict(set), defaultdict(set)
    for worker, firm, key in zip(frame["worker"], frame["firm"], keys, strict=True):
        seen[worker].add(key)
        firms[worker].add(firm)

    def unit(row, worker, firm, key):
        if not fall_back or len(seen[worker]) > 1:
            return key
        if fall_back == "worker":
            return "whole", worker
        return ("match", worker, firm) if fall_back == "matches" and len(firms[worker]) > 1 else ("row", row)

    return list(map(unit, range(len(frame)), frame["worker"], frame["firm"], keys))


def _without_each(frame, units):
    pairs, firms = _keys(frame, ["worker", "firm"]), set(frame["firm"])
    for unit in dict.fromkeys(units):
        yield unit, _components(firms, [pair for pair, own in zip(pairs, units, strict=True) if own != unit])


def _cuts(frame, size):
    """The workers in any set of this size without which the firms fall apart."""
    pairs, firms = set(_keys(frame, ["worker", "firm"])), set(frame["firm"])
    movers = [worker for worker, count in Counter(worker for worker, _ in pairs).items() if count > 1]
    labels = (
        (gone, _components(firms, [pair for pair in pairs if pair[0] not in gone]))
        for gone in combinations(movers, size)
    )
    return [worker for gone, label in labels if len(set(label.values())) > 1 for worker in gone]


def select(frame, rule, stayers="keep", fall_back="rows"):
    """`rule` is a keyword or a list of columns. Every unit is removed in turn."""
    frame = frame.with_row_index("row")
    while True:
        before = len(frame)
        if stayers == "drop":
            frame = frame.filter(pl.col("firm").n_unique().over("worker") > 1)
        if rule != "connected":
            frame = frame.filter(pl.len().over("worker") > 1)
        frame = _keep_largest(frame, _components(set(frame["firm"]), _keys(frame, ["worker", "firm"])))
        if rule in ("worker", "two_workers"):
            cut = _cuts(frame, 1) or (_cuts(frame, 2) if rule == "two_workers" else [])
            frame = frame.filter(~pl.col("worker").is_in(cut))
        elif rule != "connected":
            unit_of_row = units(frame, KEYWORDS[rule] if isinstance(rule, str) else rule, fall_back)
            labels = [label for _, label in _without_each(frame, unit_of_row)]
            frame = _keep_largest(frame, {firm: tuple(label[firm] for label in labels) for firm in set(frame["firm"])})
        if len(frame) == before:
            return frame


def select_estimable(frame, effects, rule, stayers="keep", fall_back="rows"):
    """The same with further effects, which are lists of columns. Every M_cc is taken from the whole of M."""
    frame = frame.with_row_index("row")
    while len(frame):
        if stayers == "drop":
            frame = frame.filter(pl.col("firm").n_unique().over("worker") > 1)
        if not len(frame := frame if rule == "connected" else frame.filter(pl.len().over("worker") > 1)):
            break
        sets = [dummies(frame, columns)[1] for columns in (["worker"], ["firm"], *effects)]
        null = linalg.null_space(x := np.hstack(sets), 1e-10)
        parts = np.split(null, np.cumsum([own.shape[1] for own in sets]))[1:-1]
        entries = np.hstack([own @ part for own, part in zip(sets[1:], parts, strict=True)])
        label = np.array([np.argmax(np.abs(entries - own).max(axis=1) < 1e-8) for own in entries])
        if len(set(label)) > 1:
            classes = (frame.filter(label == each) for each in set(label))
            firsts = [["firm"], *effects]
            frame = min(
                classes, key=lambda own: (-own["firm"].n_unique(), -len(own), [min(_keys(own, c)) for c in firsts])
            )
            continue
        if rule == "connected":
            break
        if not (fails := _lower_the_rank(frame, x, rule, fall_back)).any():
            break
        frame = frame.filter(~fails)
    return frame


def _lower_the_rank(frame, x, rule, fall_back):
    """Says which rows are in a unit without which X has a lower rank. A worker may take their own column along."""
    span, fails = linalg.orth(x, 1e-10), np.zeros(len(frame), bool)
    unit = units(frame, KEYWORDS[rule] if isinstance(rule, str) else rule, rule != "worker" and fall_back)
    for key in set(unit):
        rows = [row for row, own in enumerate(unit) if own == key]
        lost = np.sum(np.linalg.eigvalsh(np.eye(len(rows)) - span[rows] @ span[rows].T) < 1e-9)
        fails[rows] = lost > (rule == "worker" or key[0] == "whole")
    return fails


def _select_for(frame, config, rule, stayers, fall_back):
    """The sample in which all that is drawn stays identified: the effects, and under `joint` the controls' levels."""
    further, controls = [*config["data"].get("effects", {}).values()], config.get("controls", {})
    has_firms = config["data"].get("firm") != []
    fall_back = has_firms and ("rows" if isinstance(rule, str) else fall_back)
    while True:
        if further or not has_firms:
            frame = select_estimable(frame, further, rule, stayers, fall_back)
        else:
            frame = select(frame, rule, stayers, fall_back)
        if controls.get("treatment") != "joint" or rule == "connected":
            return frame
        terms = ([term] if isinstance(term, str) else term for term in controls.get("categorical", []))
        x = np.hstack([dummies(frame, columns)[1] for columns in (["worker"], ["firm"], *further, *terms)])
        if not (fails := _lower_the_rank(frame, x, rule, fall_back)).any():
            return frame
        frame = frame.filter(~fails).drop("row")


def pool(frame, minimum):
    movers = frame.filter(pl.col("firm").n_unique().over("worker") > 1).unique(["worker", "firm"])
    small = [firm for firm in set(frame["firm"]) if Counter(movers["firm"])[firm] < minimum]
    return frame.with_columns(own_firm="firm", firm=pl.col("firm").replace(small, min(small)))


def dummies(frame, columns):
    keys = _keys(frame, columns)
    levels = sorted(set(keys))
    return levels, np.array([[key == level for level in levels] for key in keys], float)


def control_terms(frame, controls):
    """For each term, its columns with their names."""

    def levels_of(names):
        levels, matrix = dummies(frame, names)
        labels = [",".join(f"{name}={value}" for name, value in zip(names, level, strict=True)) for level in levels]
        return list(zip(labels, matrix.T, strict=True))

    terms = [levels_of([term] if isinstance(term, str) else term)[1:] for term in controls.get("categorical", [])]
    terms += [[(name, frame[name].to_numpy().astype(float))] for name in controls.get("numeric", [])]
    for term in controls.get("polynomial", []):
        name, at = term["column"], term.get("flat_at")
        terms.append([])
        for level, dummy in levels_of(term["by"]) if "by" in term else [("", 1)]:
            for power in range(1 if at is None else 2, term["degree"] + 1):
                label = f"({name}-{at})^{power}" if at is not None else f"{name}^{power}".removesuffix("^1")
                values = (frame[name].to_numpy().astype(float) - (at or 0)) ** power
                terms[-1].append((f"{level},{label}".lstrip(","), dummy * values))
    return terms


def least_variance(index, terms, effects, weight):
    """The index less its regression on all that the effects share with the terms that they do not span wholly."""

    def net(matrix):
        return matrix - effects @ np.linalg.lstsq(effects, matrix, rcond=None)[0]

    matrices = [np.column_stack([column / np.linalg.norm(column) for _, column in term]) for term in terms if term]
    controls = np.hstack([np.ones((len(index), 1)), *(m for m in matrices if np.abs(net(m)).max() > 1e-9)])
    span = linalg.orth(controls, 1e-12)
    _, lengths, turns = np.linalg.svd(net(span), full_matrices=False)
    shared, root = span @ turns[lengths < 1e-7].T, np.sqrt(weight)
    return index - shared @ np.linalg.lstsq(root[:, None] * shared, (root * index.T).T, rcond=None)[0]


def error_covariance(estimator, x, y, residual, clusters, freedom):
    """For rows that are already scaled by the root of their weight. `y` is centred."""
    n = len(y)
    maker = np.eye(n) - x @ pseudo_inverse(x)
    if estimator == "homoscedastic":
        return np.eye(n) * (residual @ residual) / freedom
    if estimator in ("hc0", "hc1", "hc2"):
        factor = 1 / np.diag(maker) if estimator == "hc2" else n / freedom if estimator == "hc1" else 1
        return np.diag(residual**2 * factor)
    members, covariance = defaultdict(list), np.zeros((n, n))
    for row, cluster in enumerate(clusters):
        members[cluster].append(row)
    for rows in members.values():
        block = np.ix_(rows, rows)
        if estimator == "wild_block":
            covariance[block] = (
                np.outer(residual[rows], residual[rows]) * len(members) / (len(members) - 1) * n / freedom
            )
        else:
            values, vectors = np.linalg.eigh(maker[block])
            vectors, values = vectors[:, values > 1e-11], values[values > 1e-11]
            left_out = vectors @ (vectors.T @ residual[rows] / values)
            covariance[block] = (np.outer(y[rows], left_out) + np.outer(left_out, y[rows])) / 2
    return covariance


def shared_forms(x, weight, clusters, has_further=False):
    """For each mover's match of several rows: those rows, and their part of F in ĉ_m = ỹ′Fy, with both scaled."""
    maker, root, forms = np.eye(len(x)) - x @ pseudo_inverse(x), np.sqrt(weight), []
    for key in (key for key, count in Counter(clusters).items() if count > 1):
        rows = [row for row, own in enumerate(clusters) if own == key]
        share, residual = weight[rows] / weight[rows].sum(), maker[rows] / root[rows, None]
        left_out = np.linalg.solve(maker[np.ix_(rows, rows)], maker[rows]) / root[rows, None]
        residual = left_out if has_further else residual
        form = np.outer(share, share @ left_out) - (share**2 / (1 - share))[:, None] * (residual - share @ residual)
        forms.append((rows, form / root[rows, None]))
    return forms


def _rows_by(frame, columns):
    rows = defaultdict(list)
    for row, key in enumerate(_keys(frame, columns)):
        rows[key].append(row)
    return list(rows.values())


def own_part(weight, y, residual):
    share = weight / weight.sum()
    return np.sum(share**2 * y * (residual - share @ residual) / (1 - share)) if len(share) > 1 else 0


def fading_by_lag(stayers):
    """δ, from each stayer's periods and two values."""
    by_lag = defaultdict(list)
    for step, a, b in stayers:
        dated = np.flatnonzero(np.isfinite(step))
        pairs = [(abs(step[s] - step[t]), (a[s] - a[t]) * (b[s] - b[t]) / 2) for s, t in combinations(dated, 2)]
        if neighbours := [half for lag, half in pairs if lag == 1]:
            for lag, half in pairs:
                by_lag[lag].append(half - np.mean(neighbours))
    fading = []
    for lag in range(64):
        fading.append(np.mean(by_lag[lag]) if len(by_lag[lag]) >= 20 else fading[-1] if lag > 1 else 0)
    return fading


def mean_fading(fading, step, weight):
    share, dated = weight / weight.sum(), np.flatnonzero(np.isfinite(step))
    return sum(
        share[s] * share[t] / (1 - share[s]) * fading[int(abs(step[s] - step[t]))] for s, t in permutations(dated, 2)
    )


def _centered(frame, y, weight, center, cluster):
    def means(columns):
        matrix = dummies(frame, columns)[1]
        return matrix, matrix.T @ weight, matrix.T @ (weight * y) / (matrix.T @ weight)

    if cluster == "worker":
        matrix, _, mean = means(["worker"])
        return y - matrix @ mean
    if center == "kss" and cluster == "match":
        matrix, total, mean = means(["worker", "firm"])
        return y - np.mean(np.sqrt(total) * mean) / np.sqrt(matrix @ total)
    return y if center == "none" else y - np.average(y, weights=weight)


def _correlation(both, first, second):
    return both / np.sqrt(first * second) if min(first, second) > 1e-14 and not np.isnan(both) else np.nan


def _derived(y, worker, firm, both):
    residual = y - worker - firm - 2 * both
    correlation = _correlation(both, worker, firm)
    return [y, worker, firm, both, correlation, residual, worker / y, firm / y, 2 * both / y, residual / y]


class Oracle:
    def __init__(self, frame, config):
        errors, sample, controls = (config.get(name, {}) for name in ("errors", "sample", "controls"))
        has_firms = config["data"].get("firm") != []
        frame = frame if has_firms else frame.with_columns(firm=0)
        if config["data"].get("firm") == ["firm", "year"] and "employer" not in frame:
            frame = frame.with_columns(employer="firm", firm=pl.struct("firm", "year").rank("dense"))
            errors = {"cluster": ["worker", "employer"]} | errors
        estimator = errors.get("estimator", "leave_out")
        cluster = errors.get("cluster", "match" if has_firms else "observation")
        default = {"leave_out": cluster, "hc2": "observation"}.get(estimator, "connected")
        rule = sample.get("selection", default)
        frame = pool(frame, sample["pool_firms_below"]) if "pool_firms_below" in sample else frame
        further, rule = config["data"].get("effects", {}), cluster if rule == "cluster" else rule
        self.like_movers = estimator == "leave_out" and errors.get("stayers") != "independent" and has_firms
        fall_back = (
            ("worker" if "employer" in frame or config.get("splits_jobs") else "matches")
            if self.like_movers
            else "rows"
        )
        self.frame = frame = _select_for(frame, config, rule, sample.get("stayers", "keep"), fall_back)
        self.employer = "employer" if "employer" in frame else "firm"
        outcome = frame["y"].to_numpy()
        self.weight = frame[config["data"]["weight"]].to_numpy() if "weight" in config["data"] else np.ones(len(frame))
        root = np.sqrt(self.weight)

        workers, firms = dummies(frame, ["worker"])[1], dummies(frame, ["firm"])[1][:, 1:]
        sets = [workers, firms, *(dummies(frame, columns)[1][:, 1:] for columns in further.values())]
        x, kept, terms = np.hstack(sets), [], control_terms(frame, controls)
        columns = [column for term in terms for column in term]
        n_effects, basis = x.shape[1], np.linalg.qr(x)[0]
        for place, (_, column) in enumerate(columns):
            rest = column - basis @ (basis.T @ column)
            if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column):
                rest -= basis @ (basis.T @ rest)
                x, basis = np.column_stack([x, column]), np.column_stack([basis, rest / np.linalg.norm(rest)])
                kept.append(place)
        length = np.linalg.norm(x, axis=0)
        beta = np.linalg.lstsq(root[:, None] * x / length, root * outcome, rcond=None)[0] / length
        gamma = dict(zip(kept, beta[n_effects:], strict=True))
        self.controls = [(name, gamma.get(place)) for place, (name, _) in enumerate(columns)]
        self.y, residual = outcome - x[:, n_effects:] @ beta[n_effects:], root * (outcome - x @ beta)
        self.freedom, self.squares = len(frame) - x.shape[1], residual @ residual

        joint = controls.get("treatment") == "joint"
        self.control_matrix = np.array([column for _, column in columns]).T
        self.is_normalized = len(kept) < len(columns) and controls.get("normalization") != "order"
        if self.is_normalized:
            self.y = outcome - least_variance(outcome - self.y, terms, x[:, :n_effects], self.weight)
            if not joint:
                beta = np.linalg.lstsq(x[:, :n_effects], self.y - residual / root, rcond=None)[0]
        x, self.beta = (x, beta) if joint else (x[:, :n_effects], beta[:n_effects])
        self.period = config["data"].get("period")
        is_dated = any(self.period in np.atleast_1d(term) for term in controls.get("categorical", []))
        has_trend = is_dated and "employer" in frame and self.period in config["data"]["firm"]
        if has_trend and not joint:
            self._take_trend(x[:, :n_effects], frame, firms @ self.beta[workers.shape[1] :][: firms.shape[1]])
        self.only_firms = estimator == "leave_out" and cluster == "worker"
        names = KEYWORDS[cluster] if isinstance(cluster, str) else cluster
        clusters = units(frame, names, estimator == "leave_out" and not self.only_firms and fall_back)
        centered = _centered(frame, outcome if joint else self.y, self.weight, errors.get("center", "mean"), cluster)
        scaled = root[:, None] * x
        self.is_whole = np.array([key[0] == "whole" for key in clusters])
        self.from_mean, centered = (
            centered,
            np.where(self.is_whole, _centered(frame, centered, self.weight, "", "worker"), centered),
        )
        covariance = error_covariance(estimator, scaled, root * centered, residual, clusters, self.freedom)
        self.scaled, self.centered, self.clusters = scaled, root * centered, clusters
        self.has_further, self.residual = bool(further), residual / root
        self.jobs = _rows_by(frame, ["worker", self.employer])
        self.stays = frame.select(pl.n_unique(self.employer).over("worker") == 1).to_series().to_numpy()
        self.stayer_blocks = (stayers := (root * self.stays)[:, None] * workers) @ stayers.T
        given = _rows_by(frame, names)
        self.is_by_job = self.like_movers and sorted(given) == sorted(self.jobs) and self.stays.any()
        self.added = self.added_with(self) if self.like_movers else 0
        covariance += self.added
        self.noise = pseudo_inverse(scaled) @ covariance @ pseudo_inverse(scaled).T
        part = np.searchsorted(np.cumsum([own.shape[1] for own in sets]), np.arange(x.shape[1]), side="right")
        for which, name in enumerate(["worker", "firm", *further, "index"]):
            setattr(self, name, x * (part == which))
        if joint and self.is_normalized:  # What the index gives up goes to the effects, in the fit and in the noise.
            shift = self.index - least_variance(self.index, terms, x[:, :n_effects], self.weight)
            taken = np.linalg.lstsq(x[:, :n_effects], shift, rcond=None)[0]
            for which, name in enumerate(["worker", "firm", *further]):
                setattr(self, name, getattr(self, name) + (x * (part == which))[:, :n_effects] @ taken)
            self.index = self.index - shift
        if has_trend and joint:
            self._take_trend(x[:, :n_effects], frame, self.firm @ self.beta)
        self.outcome, self.residual, self.more = outcome, residual / root, config.get("moments", [])
        self.leverage = np.diag(scaled @ pseudo_inverse(scaled))
        if self.more:
            same = {name: np.equal.outer(*[frame[name].to_numpy()] * 2) for name in ("worker", "firm", "year")}
            others, staff = (same["firm"] & same["year"] & ~same["worker"]) * self.weight, same["firm"] * self.weight
            self.has_coworker = others.any(axis=1)
            self.coworker = others @ self.worker / np.maximum(others.sum(axis=1), 1e-300)[:, None]
            self.firm_mean = staff @ self.worker / staff.sum(axis=1)[:, None]

    def _take_trend(self, effects, frame, psi):
        """Moves the periods' part of the firm effects, within employers, to the controls."""
        employers, periods, root = dummies(frame, ["employer"])[1], dummies(frame, [self.period])[1], self.weight**0.5
        both = np.hstack([periods[:, 1:], employers])
        common = np.linalg.lstsq(root[:, None] * both, root * psi, rcond=None)[0]
        trend = periods[:, 1:] @ common[: periods.shape[1] - 1]
        self.beta[: effects.shape[1]] -= np.linalg.lstsq(effects, trend, rcond=None)[0]
        self.y, self.is_normalized = self.y - trend, True

    @cached_property
    def left_out(self):
        """u, not scaled."""
        root, maker = np.sqrt(self.weight), np.eye(len(self.y)) - self.scaled @ pseudo_inverse(self.scaled)
        left_out = np.zeros(len(root))
        for key in set(self.clusters):
            rows = [row for row, own in enumerate(self.clusters) if own == key]
            left_out[rows] = (
                np.linalg.pinv(maker[np.ix_(rows, rows)], 1e-9, hermitian=True) @ (root * self.residual)[rows]
            )
        return left_out / root

    def _values(self, order):
        """ỹ, u, and the residuals for differences within movers' jobs and within stayers'."""
        within = self.left_out if self.is_whole.any() else self.residual
        return np.array([self.from_mean, self.left_out, self.left_out if self.has_further else within, within])[
            :, order
        ]

    def added_with(self, other, order=slice(None)):
        """What V̂ gets besides its factors, with the rows of the other model (or this one) in this order."""
        added, root = np.zeros((len(self.y),) * 2), np.sqrt(self.weight)
        one, two = self._values(slice(None)), other._values(order)
        for y, (_, u, within, of_stayers) in ((one[0], two), (two[0], one)):
            by_stayer = self._shared(y, u, within, of_stayers) if self.is_by_job else {}
            for rows in _rows_by(self.frame, ["worker"]):
                is_whole = self.is_whole[rows[0]] or other.is_whole[order][rows[0]]
                amount = by_stayer.get(rows[0], 0) + is_whole * own_part(self.weight[rows], y[rows], of_stayers[rows])
                added[np.ix_(rows, rows)] += amount / 2
        return root[:, None] * added * np.sqrt(other.weight[order])

    def _shared(self, y, u, within, of_stayers):
        """Each stayer's ĉ by the first row, or nothing if the movers do not show it."""
        movers, stayers = ([rows for rows in self.jobs if self.stays[rows[0]] == stays] for stays in (False, True))
        weight, worker = self.weight, self.frame["worker"].to_numpy()
        long = [rows for rows in movers if len(rows) > 1]
        if len(long) < 20:
            return {}
        shared = [
            np.average(y[rows], weights=weight[rows]) * np.average(u[rows], weights=weight[rows])
            - own_part(weight[rows], y[rows], within[rows])
            for rows in long
        ]
        self.by_match = np.column_stack([list(map(len, long)), shared])
        counts = [len(rows) * (len(rows) - 1) for rows in long]
        with_single = {worker[rows[0]] for rows in movers if len(rows) == 1}
        is_used = np.array([worker[rows[0]] not in with_single for rows in long])
        if self.period and is_used.sum() >= max(20, 0.2 * len(long)):
            of_job, of_worker = np.array([(weight[r].sum(), weight[worker == worker[r[0]]].sum()) for r in long]).T
            counts = is_used * of_job * (1 - of_job / of_worker)
        faded = np.zeros(len(long)), np.zeros(len(stayers))
        if self.period:
            ranks = self.frame[self.period].rank("dense") - 1
            steps = (ranks // -(-(ranks.max() + 1) // 64)).cast(float).to_numpy()
            fading = fading_by_lag([(steps[rows], y[rows], of_stayers[rows]) for rows in stayers])
            faded = ([mean_fading(fading, steps[rows], weight[rows]) for rows in jobs] for jobs in (long, stayers))
        of_movers, of_stayers = faded
        self.shared = np.average(np.add(shared, of_movers), weights=counts)
        return {rows[0]: self.shared - less for rows, less in zip(stayers, of_stayers, strict=True)}

    def _centring(self, rows):
        if len(rows) < 2:
            return np.full((len(rows),) * 2, np.nan)
        share = self.weight[rows] / self.weight[rows].sum()
        return (np.diag(share) - np.outer(share, share)) * len(rows) / (len(rows) - 1)

    def _form(self, rows, left, right):
        """The plug-in and the corrected value."""
        matrix = left[rows].T @ self._centring(rows) @ right[rows]
        return self.beta @ matrix @ self.beta - np.array([0, np.sum(matrix * self.noise)]) + (0 if rows else np.nan)

    def _more_moments(self, rows):
        """All of them, in their order."""
        some = [row for row in rows if self.has_coworker[row]]
        theta, mean, psi = self.worker, self.coworker, self.firm
        own, others, both, with_firm = (
            self._form(some, *pair) for pair in ((theta, theta), (mean, mean), (theta, mean), (mean, psi))
        )
        coworker = [own, others, both, with_firm, list(map(_correlation, both, own, others))]
        centring, index = self._centring(rows), self.outcome - self.y
        # Under `residualize` the index is no function of X, so only its plug-in part is left.
        controls = [
            values[rows] @ centring @ index[rows] + np.array([0, np.diff(self._form(rows, matrix, self.index))[0]])
            for values, matrix in ((index, self.index), (theta @ self.beta, theta), (psi @ self.beta, psi))
        ]
        total = np.full(2, self.outcome[rows] @ centring @ self.outcome[rows])
        parts = [self._form(rows, *pair) for pair in ((theta, theta), (psi, psi), (theta, 2 * psi))]
        shares = np.array([*parts, controls[0], 2 * controls[1], 2 * controls[2]]) / total
        between = self._form(rows, self.firm_mean, self.firm_mean)
        values = np.array([*coworker, between, total, *controls, *shares, 1 - shares.sum(axis=0)])
        if self.only_firms:  # Those of the outcome, the firms and the controls are left.
            values[np.setdiff1d(range(len(values)), [6, 7, 9, 11, 13, 15]), 1] = np.nan
        return values

    def _moments(self, rows):
        pairs = (self.worker, self.worker), (self.firm, self.firm), (self.worker, self.firm)
        main = np.array([self._form(rows, *pair) for pair in pairs])
        var_y = self.y[rows] @ self._centring(rows) @ self.y[rows]
        y_bias = np.diff(self._form(rows, self.index + 2 * self.worker + 2 * self.firm, self.index))[0]
        corrected = main[:, 1] * ([np.nan, 1, np.nan] if self.only_firms else 1)
        usual = np.array([_derived(var_y, *main[:, 0]), _derived(var_y - y_bias, *corrected)]).T
        return np.vstack([usual, self._more_moments(rows)]) if self.more else usual

    def table(self, columns):
        """Plug-in and corrected values with a row for each group and moment, and each group's key and counts."""
        keys = _keys(self.frame, columns) if columns else [()] * len(self.frame)
        frame = self.frame.with_columns(firm=self.employer, mover=pl.when(~pl.Series(self.stays)).then("worker"))
        moments, counts = [], []
        for key in sorted(set(keys), key=lambda key: [(value is None, value) for value in key]):
            rows = [row for row, own in enumerate(keys) if own == key]
            moments.append(self._moments(rows))
            distinct = (frame[rows][name].drop_nulls().n_unique() for name in ("worker", "firm", "mover"))
            counts.append((*key, len(rows), *distinct))
        return np.vstack(moments), counts


def assert_matches(result, oracle, groups):
    for table, columns in [(result.decomposition, []), *((result.groups[name], groups[name]) for name in groups)]:
        moments, counts = oracle.table(columns)
        assert (
            table.select(*columns, "rows", "workers", "firms", "movers").rows()[:: result.decomposition.height]
            == counts
        )
        np.testing.assert_allclose(table.select("plugin", "corrected").to_numpy(), moments, rtol=1e-6, atol=1e-8)
    assert result.controls["term"].to_list() == [name for name, _ in oracle.controls]
    if oracle.is_normalized:  # The index is unique up to a constant, and the coefficients need not be.
        index = oracle.control_matrix @ result.controls["coefficient"].fill_null(0).to_numpy()
        assert np.ptp(oracle.outcome - oracle.y - index) < 1e-7
        return
    expected = np.array([value for _, value in oracle.controls], float)
    np.testing.assert_allclose(result.controls["coefficient"].to_numpy(), expected, rtol=1e-6, atol=1e-9)


def _variable(fit, spec, config):
    """By row, the value at the fit with NaN where there is none, and the matrix that gives its noise."""
    frame, controls, noise = fit.frame, config.get("controls", {}), np.zeros_like(fit.worker)
    if "effect" in spec:
        values = (noise := getattr(fit, spec["effect"])) @ fit.beta
    elif "column" in spec:
        values = frame[spec["column"]].cast(float).to_numpy()
    else:
        is_own = np.array([name.lstrip("(").startswith(spec["control"]) for name, _ in fit.controls])
        values = fit.control_matrix @ (is_own * np.array([value for _, value in fit.controls]))
        if controls.get("treatment") == "joint":
            noise = fit.index * np.r_[np.zeros(len(fit.beta) - len(is_own)), is_own]
    if not (keys := spec.get("mean_by") or list(spec.get("at", ()))):
        return values, noise
    sought = frame.select(pl.sql_expr(spec.get("at", {}).get(key, key)).alias(key) for key in keys).rows()
    shares = np.array([[own == key and None not in key for own in _keys(frame, keys)] for key in set(sought)])
    shares = shares[[[*set(sought)].index(key) for key in sought]] * fit.weight * np.isfinite(values)
    with np.errstate(invalid="ignore"):
        shares /= shares.sum(axis=1, keepdims=True)
    return shares @ np.nan_to_num(values), shares @ noise


def _relation_moments(names, matrix, regress):
    found = {f"var_{name}": matrix[i, i] for i, name in enumerate(names)}
    for (i, a), (j, b) in combinations(enumerate(names), 2):
        found |= {f"cov_{a}_{b}": matrix[i, j], f"corr_{a}_{b}": _correlation(matrix[i, j], matrix[i, i], matrix[j, j])}
    if regress:
        y, xs = names.index(regress), [i for i, name in enumerate(names) if name != regress]
        block = matrix[np.ix_(xs, xs)]
        exists = np.isfinite(block).all() and np.linalg.eigvalsh(block)[0] > 1e-13
        slopes = np.linalg.solve(block, matrix[xs, y]) if exists else np.full(len(xs), np.nan)
        found |= {f"slope_{names[i]}": slope for i, slope in zip(xs, slopes, strict=True)}
        found["r2"] = slopes @ matrix[xs, y] / matrix[y, y] if matrix[y, y] > 1e-14 else np.nan
    return found


def relation_table(fit, config, name, columns=()):
    """Its rows as tuples: the group, the moment, the plug-in and corrected values, and the four counts."""
    relation, frame = config["relations"][name], fit.frame
    specs = {name: {"effect": name} for name in ("worker", "firm", *config["data"].get("effects", ()))}
    specs |= config.get("variables", {})
    values, noises = map(np.array, zip(*(_variable(fit, specs[each], config) for each in relation["of"]), strict=True))
    weight = frame[relation["weight"]].cast(float).to_numpy() if "weight" in relation else fit.weight
    meets = frame.with_columns(meets=pl.sql_expr(relation.get("where", "true")))["meets"].fill_null(False).to_numpy()
    per, keys = _keys(frame, relation.get("per", ["row"])), _keys(frame, columns) if columns else [()] * len(frame)
    kept = [row for row in np.flatnonzero(meets & np.isfinite(values.sum(axis=0) + weight)) if None not in per[row]]
    frame, table = frame.with_columns(firm=fit.employer, mover=pl.when(~pl.Series(fit.stays)).then("worker")), []
    for key in sorted({keys[row] for row in kept}, key=lambda key: [(value is None, value) for value in key]):
        rows, totals = [int(row) for row in kept if keys[row] == key], Counter()
        for row in rows:
            totals[per[row]] += weight[row]
        share = weight[rows] / ([totals[per[row]] for row in rows] if "per" in relation else 1)
        share, n = share / share.sum(), len(totals)
        centring = (np.diag(share) - np.outer(share, share)) * (n / (n - 1) if n > 1 else np.nan)
        plugin = values[:, rows] @ centring @ values[:, rows].T
        bias = np.array([[np.sum(a[rows].T @ centring @ b[rows] * fit.noise) for b in noises] for a in noises])
        if fit.only_firms:
            has_workers = np.array([specs[each].get("effect") == "worker" for each in relation["of"]])
            bias[has_workers], bias[:, has_workers] = np.nan, np.nan
        both = [_relation_moments(relation["of"], each, relation.get("regress")) for each in (plugin, plugin - bias)]
        counts = len(rows), *(frame[rows][each].drop_nulls().n_unique() for each in ("worker", "firm", "mover"))
        table += [(*key, moment, both[0][moment], both[1][moment], *counts) for moment in both[0]]
    return table


def assert_relations_match(result, fit, config):
    for name, relation in config["relations"].items():
        tables = [(result.relations[name], [])]
        tables += [(result.relation_groups[name][by], config["groups"][by]) for by in relation.get("by", [])]
        for table, columns in tables:
            expected = relation_table(fit, config, name, columns)
            labels = table.drop("plugin", "bias", "corrected", "mc_se").rows()
            assert labels == [(*row[:-6], *row[-4:]) for row in expected]
            found = table["plugin", "corrected"].to_numpy()
            np.testing.assert_allclose(found, [row[-6:-4] for row in expected], rtol=1e-6, atol=1e-8, err_msg=name)
