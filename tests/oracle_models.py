"""The definitions of the manual's page on models, with dense matrices. It shares no code with akmboot."""

from itertools import product

import numpy as np
import polars as pl
from scipy import linalg

from tests.oracle import Oracle, _keys, _relation_moments, pseudo_inverse

_PANEL = {"match": ["panel_worker", "panel_firm"], "worker": ["panel_worker"]}


def _fit(frame, config, model):
    """An oracle for one model, whose frame has its identifiers and outcome under the usual names."""
    own = {**config, **{key: model[key] for key in ("controls", "sample", "errors") if key in model}}
    data = config["data"] | {key: model[key] for key in ("weight", "effects", "firm") if key in model}
    own["data"] = {key: value for key, value in data.items() if value is not False}
    errors, ids = own.get("errors", {}), {key: model.get(key, [key]) for key in ("worker", "firm")}
    cluster = errors.get("cluster", "observation" if config["data"].get("firm") == [] else "match")
    if config["data"].get("firm") == [] and model.get("firm"):  # Its firms are then the panel's.
        cluster = errors.get("cluster", "match")
    elif ids["firm"] != ["firm"] and cluster == "match":
        own["errors"] = errors | {"cluster": _PANEL[cluster]}
    frame = frame.filter(pl.sql_expr(model.get("where", "true"))).drop_nulls(outcome := model.get("outcome", "y"))
    renamed = {key: pl.struct(names).rank("dense") for key, names in ids.items() if names and names != [key]}
    own["splits_jobs"] = len(ids["firm"]) > 1 and "firm" in ids["firm"] and config["data"].get("firm") != []
    if own["splits_jobs"] and "pool_firms_below" not in own.get("sample", {}):
        renamed["employer"] = pl.col("firm")
    fit = Oracle(frame.with_columns(y=outcome, **renamed), own)
    fit.ids = {key: [f"panel_{name}" if name in ids else name for name in names] for key, names in ids.items()}
    fit.ids |= own["data"].get("effects", {})
    fit.estimator, place = errors.get("estimator", "leave_out"), fit.frame["place"].to_list()
    is_by_row = cluster == "observation" or fit.estimator not in ("leave_out", "wild_block")
    jobs = _keys(fit.frame, _PANEL["match"])  # A match at the pooled firms can be several of them.
    fit.clusters = [
        ("row", at) if is_by_row or key[0] == "row" else job if key[0] == "whole" and cluster == "match" else key
        for at, key, job in zip(place, fit.clusters, jobs, strict=True)
    ]
    is_pooled = cluster == "match" and "own_firm" in fit.frame
    fit.shared_clusters = [
        job if is_pooled and key[0] != "row" else key for job, key in zip(jobs, fit.clusters, strict=True)
    ]
    return fit


def _factors(fit):
    residual, maker = fit.residual * np.sqrt(fit.weight), np.eye(len(fit.y)) - fit.scaled @ pseudo_inverse(fit.scaled)
    left_out, n, count = np.zeros(len(residual)), len(residual), len(set(fit.clusters))
    for key in set(fit.clusters):
        rows = [row for row, own in enumerate(fit.clusters) if own == key]
        left_out[rows] = np.linalg.pinv(maker[np.ix_(rows, rows)], 1e-9, hermitian=True) @ residual[rows]
    scale = {"hc1": n / fit.freedom, "wild_block": n / fit.freedom * count / (count - 1)}.get(fit.estimator, 1) ** 0.5
    return {"leave_out": (fit.centered, left_out), "hc2": (residual, left_out)}.get(
        fit.estimator, [scale * residual] * 2
    )


def _cross(a, b):
    clusters = [own.clusters if a is b else own.shared_clusters for own in (a, b)]
    numbers = {key: number for number, key in enumerate({*clusters[0], *clusters[1]})}
    same = np.equal.outer(*([numbers[key] for key in own] for own in clusters))
    (left_a, right_a), (left_b, right_b) = _factors(a), _factors(b)
    if a.estimator == "homoscedastic":
        return same * (left_a @ same @ left_b) / (a.freedom * b.freedom) ** 0.5
    return same * (np.outer(left_a, right_b) + np.outer(right_a, left_b)) / 2 + (a.added if a is b else _added(a, b))


def _has_rule(a, b):
    """Says whether ĉ between two models exists. Their rows are in the panel's order."""
    are_shown = all(hasattr(fit, "shared") for fit in (a, b))
    return are_shown and a.frame["place"].equals(b.frame["place"]) and np.array_equal(a.stays, b.stays)


def _added(a, b):
    if not _has_rule(a, b):
        return 0
    return a.added_with(b) if a.name < b.name else b.added_with(a).T


def _lacks_rule(a, b):
    def jobs(fit, rows):
        return set(_keys(fit.frame.filter(rows), _PANEL["match"]))

    def falls_back(fit):
        return fit.is_whole | np.array([key[0] == "row" for key in fit.clusters])

    is_by_row = a.frame.height == len(set(a.clusters)) and not a.is_by_job
    if a is b or not a.like_movers or is_by_row or _has_rule(a, b):
        return False
    return any(jobs(one, falls_back(one)) & jobs(other, True) for one, other in ((a, b), (b, a)))


class Models:
    def __init__(self, frame, config):
        frame = frame.with_row_index("place").with_columns(panel_worker="worker", panel_firm="firm")
        self.config, self.fits = config, {name: _fit(frame, config, own) for name, own in config["models"].items()}
        self.frame = frame[sorted({place for fit in self.fits.values() for place in fit.frame["place"]})]
        self.weight = (
            self.frame[name].to_numpy() if (name := config["data"].get("weight")) else np.ones(len(self.frame))
        )
        fits = self.fits.values()
        for name, fit in self.fits.items():
            fit.name = name
        regress = linalg.block_diag(*(pseudo_inverse(fit.scaled) for fit in fits))
        self.beta = np.concatenate([fit.beta for fit in fits])
        self.noise = regress @ np.block([[_cross(a, b) for b in fits] for a in fits]) @ regress.T

    def variable(self, spec):
        """The matrix from all models' coefficients to the rows, with NaN where the variable does not exist."""
        name = spec.get("model", next(iter(self.fits)))
        fit = self.fits[name]
        keys = spec.get("mean_by") or fit.ids[spec["effect"]]
        at = spec.get("at", {})
        sought = self.frame.select(
            pl.sql_expr(at.get(key.removeprefix("panel_"), key)).alias(key) for key in keys
        ).rows()
        has = _keys(fit.frame, keys)
        weight = self.weight[self.frame["place"].search_sorted(fit.frame["place"])]  # The panel's, not the model's.
        by_key = {key: np.array([own == key for own in has]) * weight for key in set(sought)}
        with np.errstate(invalid="ignore"):
            own = np.array([by_key[key] / by_key[key].sum() for key in sought]) @ getattr(fit, spec["effect"])
        return np.hstack(
            [own if other is fit else np.zeros((len(own), len(other.beta))) for other in self.fits.values()]
        )

    def relation(self, name, column=None):
        """The plug-in and corrected values, with the counts of rows, workers and firms, by group and moment."""
        relation, table = self.config["relations"][name], []
        specs = {"worker": {"effect": "worker"}, "firm": {"effect": "firm"}} | self.config["variables"]
        maps = [self.variable(specs[each]) for each in relation["of"]]
        with_workers = {
            place: self.fits[specs[each].get("model", next(iter(self.fits)))]
            for place, each in enumerate(relation["of"])
            if specs[each]["effect"] == "worker"
        }
        has_all, group = np.isfinite(sum(maps).sum(axis=1)), self.frame[column].to_numpy() if column else 0
        for key in np.unique(group):
            rows = np.flatnonzero(has_all & (group == key))
            share, some = self.weight[rows] / self.weight[rows].sum(), self.frame[rows]
            centring = (np.diag(share) - np.outer(share, share)) * len(rows) / (len(rows) - 1)
            forms = np.array([[a[rows].T @ centring @ b[rows] for b in maps] for a in maps])
            plugin, bias = forms @ self.beta @ self.beta, (forms * self.noise).sum(axis=(2, 3))
            for (i, a), (j, b) in product(with_workers.items(), repeat=2):
                bias[i, j] = np.nan if _lacks_rule(a, b) else bias[i, j]
            both = [
                _relation_moments(relation["of"], each, relation.get("regress")) for each in (plugin, plugin - bias)
            ]
            counts = len(rows), some["worker"].n_unique(), some["firm"].n_unique()
            table += [(both[0][moment], both[1][moment], *counts) for moment in both[0]]
        return np.array(table)
