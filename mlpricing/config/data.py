"""The `data` key of a pricing experiment."""

from collections.abc import Sequence
from typing import Self

from pydantic import model_validator

from mlpricing.config.data_keys import DataKeys
from mlpricing.config.data_parts import CoverDates, Snapshots, listed
from mlpricing.scoring.factors import PRIOR


class DataSection(DataKeys):
    """The member table, where its claims are, and which columns are factors."""

    @model_validator(mode="after")
    def _check_outcomes(self) -> Self:
        given = [key for key in ("cost", "benefits", "claims_file") if getattr(self, key)]
        if self.claims and "cost" not in given:
            if not given:
                raise ValueError("`claims` needs `cost`, the column with the claims' cost.")
            given.insert(0, "claims")
        if len(given) != 1:
            raise ValueError(
                "give one of `claims` with `cost`, `benefits` or `claims_file`"
                + (f", not both `{given[0]}` and `{given[1]}`." if given else ".")
            )
        for name, benefit in self.outcome_columns.items():
            where = f"benefits.{name}." if self.benefits else ""
            if benefit.claims is None and self.cells:
                raise ValueError(
                    f"with `cells: true`, `{where}claims` must name the column that counts each "
                    f"cell's {self.count}."
                )
            if benefit.claims is None and self.count == "claims":
                raise ValueError(
                    f"`{where}cost` needs `{where}claims`, the column with the number of claims. "
                    "Without one, set `count: users`."
                )
            if twice := _repeated(listed(benefit.claims)):
                raise ValueError(f"`{where}claims` names {twice!r} twice: it would count twice.")
        costs = [name for each in self.outcome_columns.values() for name in listed(each.cost)]
        if twice := _repeated(costs):
            raise ValueError(f"the cost column {twice!r} is named twice: it would count twice.")
        return self

    @model_validator(mode="after")
    def _check_claims_files(self) -> Self:
        files = self.claims_files
        if files and not self.member:
            raise ValueError("`claims_file` needs `member`, the column or columns that join them.")
        if any(file.member is not None and len(file.member) != len(self.member) for file in files):
            raise ValueError("`claims_file.member` must name as many columns as `member`.")
        if any(file.period for file in files) and not self.period:
            raise ValueError("`claims_file.period` needs `period`, the members' period column.")
        if len({file.as_of for file in files if file.as_of}) > 1:
            raise ValueError("the claims files name different days under `as_of`: give one day.")
        if self.has_cover and any(file.since or file.until for file in files):
            raise ValueError(
                "`claims_file.since` and `until` would leave cover without its claims. Bound both "
                "with `exposure.since` and `until`, or with `where`."
            )
        named = [
            f"{file.path}: {cost}"
            for file in files
            for cost in listed(file.cost)
            if isinstance(file.path, str | list | dict)
        ]
        if len(set(named)) < len(named):
            raise ValueError("`claims_file` lists the same amounts twice: they would count twice.")
        if files and isinstance(self.exposure, CoverDates) and self.exposure.prorate:
            raise ValueError("`exposure.prorate` is for a row's own cost: name `claims_file.date`.")
        if files and self.cells and self.count == "users":
            raise ValueError("a claims file cannot count the users of a cell: drop `count: users`.")
        return self

    @model_validator(mode="after")
    def _check_periods(self) -> Self:
        if self.cut and not self.period:
            raise ValueError(
                f"`exposure.cut` makes periods: name them, as in `period: {self.cut}`."
            )
        paths = [self.path, *(file.path for file in self.claims_files)]
        if any(isinstance(path, dict) for path in paths) and not self.period:
            raise ValueError("a `path` for each period needs `period`, a name such as `year`.")
        if self.year_starts and (not self.period or self.cut not in (None, "year")):
            raise ValueError("`year_starts` needs `period`, with years such as 2019/20.")
        if self.index is not None and not self.period:
            raise ValueError("`index` needs `period`, the column that says when a cost arose.")
        if isinstance(self.exposure, Snapshots) and not self.member:
            raise ValueError("monthly snapshots need `member`, to add up each member's months.")
        dated = self.period or self.has_cover
        if self.merge_overlaps and not (self.member and (dated or self.claims_files)):
            raise ValueError("`merge_overlaps` needs `member`, and `period` or dates of cover.")
        for name, factor in self.factors.items():
            if factor.born and factor.at is None and not dated:
                raise ValueError(
                    f"factors.{name} needs a day on which to take the age: add `at: 2024-01-01`, "
                    "or give `period` or dates of cover."
                )
        return self

    @model_validator(mode="after")
    def _check_factors(self) -> Self:
        if twice := _repeated(list(self.variables)) or _repeated(list(self.controls)):
            raise ValueError(f"{twice!r} is named twice in `factors` and `controls`: keep one.")
        if twice := _repeated(list(self.member)):
            raise ValueError(f"`member` names {twice!r} twice.")
        outcomes = {
            column.strip().casefold()
            for benefit in self.outcome_columns.values()
            for column in (*listed(benefit.claims), *listed(benefit.cost))
        }
        for name in (*self.factors, *self.controls):
            if name.strip().casefold() in outcomes:
                raise ValueError(
                    f"{name!r} is an outcome, unknown when a member is priced: it cannot be a "
                    "factor or a control."
                )
        if self.weight and (twice := _repeated([*self.variables, *outcomes, self.weight])):
            raise ValueError(f"{twice!r} is the `weight`: it cannot be a factor or an outcome too.")
        if self.cells and self.cap is not None:
            raise ValueError("`cap` limits one member's cost: it cannot apply with `cells: true`.")
        return self

    @model_validator(mode="after")
    def _check_history(self) -> Self:
        if self.history is None:
            return self
        files = self.claims_files
        if self.cells:
            raise ValueError("`history` is one member's past: it cannot apply with `cells: true`.")
        if not self.member or not self.period:
            raise ValueError("`history` needs `member` and `period`, to find the earlier rows.")
        if self.history.codes and not files:
            raise ValueError("`history.codes` needs `claims_file`, whose lines hold the codes.")
        if self.history.lag.months and not (files and all(file.date for file in files)):
            raise ValueError("`history.lag.months` needs `claims_file.date`, the day of care.")
        for name in self.variables:
            if name.casefold().startswith(PRIOR):
                raise ValueError(
                    f"`history` names its own factors {PRIOR}...: rename the column {name!r}."
                )
        return self


def _repeated(names: Sequence[str]) -> str | None:
    """The first name that repeats, as the reader matches headers."""
    keys = [name.strip().casefold() for name in names]
    return next((name for i, name in enumerate(names) if keys[i] in keys[:i]), None)
