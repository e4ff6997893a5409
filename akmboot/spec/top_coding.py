"""The section `data.top_coded`: which outcomes are only lower bounds, and how they are imputed."""

from dataclasses import dataclass

from akmboot.spec.values import choice, list_of, option, text, whole

IS_CENSORED = "data.top_coded.where"
"""The name of the column that marks the rows."""
ALL_PERIODS = "all"


@dataclass(frozen=True)
class TopCoding:
    where: str = option(text)
    method: str = option(choice("model", "tobit"), "model")
    by: tuple[str, ...] = option(list_of(text), ())
    covariates: tuple[str, ...] = option(list_of(text), ())
    outcomes: tuple[str, ...] = option(list_of(text), ())
    """Those that are censored. By default that is `data.outcome`."""
    imputations: int = option(whole(2, 100), 5)
    """How many show the imputation's noise, if there are standard errors."""
    seed: int = option(whole(0, 2**53 - 1), 0)

    def columns(self, period: str | None) -> list[str]:
        """Returns those that the imputation uses besides the controls."""
        return [IS_CENSORED, *self.by, *self.covariates, *filter(None, [period])]
