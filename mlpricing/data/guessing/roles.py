"""The role of every column of a member table, and of a claims file beside it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from mlpricing.data.guessing import outcomes
from mlpricing.data.guessing.outcomes import Outcome
from mlpricing.data.guessing.sample import Profile
from mlpricing.scoring.headers import bare_name

_ID_WORDS = frozenset(
    ["id", "ids", "uuid", "guid", "key", "ssn", "identifier", "rowid", "index", "unnamed"]
)
_HOLDER_WORDS = frozenset(
    [
        "member",
        "policy",
        "pol",
        "contract",
        "person",
        "patient",
        "insured",
        "client",
        "customer",
        "subscriber",
        "beneficiary",
        "certificate",
    ]
)
_NUMBER_WORDS = frozenset(["no", "nr", "num", "number", "code", "ref"])
_QUANTITY_WORDS = frozenset(["income", "salary", "value", "sum", "members", "lives", "days"])
_PERSONAL_WORDS = frozenset(
    ["surname", "firstname", "lastname", "address", "email", "phone", "telephone"]
)
_PERIOD_WORDS = frozenset(["year", "yr", "period", "quarter", "ano", "annee", "jahr"])
_PERIOD_QUALIFIERS = frozenset(
    ["calendar", "cal", "policy", "accident", "underwriting", "uw", "cover", "study", "id"]
)
_EXPOSURE_WORDS = frozenset(["exposure", "exposures", "expo", "expos", "exposicion", "exposition"])
_YEARS_NAMES = frozenset(
    [
        "years",
        "time",
        "policyyears",
        "memberyears",
        "personyears",
        "lifeyears",
        "yearscovered",
        "earnedyears",
    ]
)
_START_WORDS = frozenset(["start", "from", "begin", "inception", "effective", "entry", "inicio"])
_END_WORDS = frozenset(["end", "to", "until", "expiry", "expiration", "termination", "exit", "fin"])
_BIRTH_WORDS = frozenset(
    ["birth", "born", "dob", "birthdate", "birthday", "nacimiento", "naissance"]
)
_CODE_WORDS = frozenset(
    [
        "code",
        "zip",
        "zipcode",
        "postcode",
        "postal",
        "region",
        "zone",
        "area",
        "site",
        "plan",
        "class",
        "type",
        "category",
        "group",
        "district",
        "state",
        "county",
        "branch",
        "product",
    ]
)
_BENEFIT_WORDS = frozenset(["benefit", "service", "category", "type", "care"])
_SPLIT_LEVELS = frozenset(("train", "training", "test", "valid", "validation", "holdout"))


@dataclass
class Roles:
    """Guesses, by column name. `left_out` gives the reason for each column without a role."""

    member: list[str] = field(default_factory=list)
    period: str | None = None
    # A column, dates of cover or a snapshot month; None for one year a row.
    exposure: str | dict[str, str] | None = None
    # Whether some cover has no end, and whether a column measures cover but not in years.
    open_ended: bool = False
    other_unit: bool = False
    outcomes: list[Outcome] = field(default_factory=list)
    claims_file: dict[str, str] = field(default_factory=dict)
    split: tuple[str, str] | None = None
    born: str | None = None
    factors: dict[str, tuple[str, str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


def guess_roles(columns: Sequence[Profile], claim_columns: Sequence[Profile] = ()) -> Roles:
    """Give each column at most one role. What is in doubt is left out, and never a factor."""
    roles = Roles()
    free = list(columns)

    def take(test: Callable[[Profile], bool]) -> Profile | None:
        found = next(filter(test, free), None)
        if found:
            free.remove(found)
        return found

    if split := take(_is_split):
        levels = split.levels.dropna().unique()
        roles.split = split.name, next(level for level in levels if level.lower() == "test")
    period = take(_is_period)
    roles.period = period.name if period else None
    ids = [column for column in free if _is_id(column, period)]
    free = [column for column in free if column not in ids]
    roles.member = _member_key(ids, period, claim_columns)

    if exposure := take(lambda c: _is_exposure(c) and c.has(_EXPOSURE_WORDS)) or take(_is_exposure):
        roles.exposure = exposure.name
    elif any(_is_date(c, _START_WORDS) for c in free) and (
        end := take(lambda c: _is_date(c, _END_WORDS))
    ):
        if start := take(lambda c: _is_date(c, _START_WORDS)):
            roles.exposure = {"start": start.name, "end": end.name}
            roles.open_ended = end.periods is not None and bool(
                (end.periods.fillna("9999") >= "2099").any()
            )
    elif roles.member and (month := take(lambda c: _is_date(c, frozenset(("month", "snapshot"))))):
        roles.exposure = {"month": month.name}

    roles.other_unit = any(map(_measures_cover, free))

    if claim_columns:
        roles.claims_file = _claims_file_roles(claim_columns, roles)
    else:
        roles.outcomes = outcomes.find_outcomes(free)
    used = [c for outcome in roles.outcomes for c in (outcome.cost, outcome.claims) if c]
    costs = list(dict.fromkeys([*(o.cost for o in roles.outcomes), *outcomes.cost_columns(free)]))
    if not any(column.words == ("age",) for column in free):
        born = take(lambda column: _is_date(column, _BIRTH_WORDS))
        roles.born = born.name if born else None

    roles.left_out = {column.name: "an id" for column in ids if column.name not in roles.member}
    for column in (column for column in free if column not in used):
        if reason := _why_no_factor(column, costs):
            roles.left_out[column.name] = reason
        else:
            roles.factors[column.name] = _factor_kind(column)
    return roles


def _is_split(column: Profile) -> bool:
    if column.distinct > len(_SPLIT_LEVELS):
        return False
    levels = {level.lower() for level in column.levels.dropna().unique()}
    return {"test"} < levels <= _SPLIT_LEVELS


def _is_period(column: Profile) -> bool:
    named = column.has(_PERIOD_WORDS) and set(column.words) <= _PERIOD_WORDS | _PERIOD_QUALIFIERS
    return named and column.periods is not None and column.distinct <= 200


def _is_id(column: Profile, period: Profile | None) -> bool:
    words = set(column.words)
    if words & _ID_WORDS or (words & _HOLDER_WORDS and words <= _HOLDER_WORDS | _NUMBER_WORDS):
        return True
    if any(word.endswith("id") and word[:-2] in _HOLDER_WORDS for word in words):
        return True
    if column.is_dated or (column.numbers is not None and not column.is_whole):
        return False
    if outcomes.cost_columns([column]) or column.has(_QUANTITY_WORDS):
        return False
    # A label that is all but never repeated within a period.
    return column.distinct > 100 and _share_unique([column], period) > 0.99


def _share_unique(key: Sequence[Profile], period: Profile | None) -> float:
    levels = {n: column.codes for n, column in enumerate([*key, *filter(None, [period])])}
    return float(1 - pd.DataFrame(levels).duplicated().mean())


def _member_key(
    ids: Sequence[Profile], period: Profile | None, claim_columns: Sequence[Profile]
) -> list[str]:
    """The ids that the claims file has too; or else the fewest that tell the rows apart."""
    in_claims = {bare_name(column.name) for column in claim_columns}
    if shared := [column.name for column in ids if bare_name(column.name) in in_claims]:
        return shared
    # A row number tells rows apart too, but would put one member on both sides of a fold.
    named = [column for column in ids if not column.has(("row", "rowid", "index", "unnamed"))]
    ranked = sorted(named, key=lambda column: (not column.has(_HOLDER_WORDS), -column.distinct))
    key = ranked[:1]
    for column in ranked[1:]:
        if _share_unique(key, period) < 1 == _share_unique([*key, column], period):
            key.append(column)
    return [column.name for column in key]


def _is_exposure(column: Profile) -> bool:
    named = column.has(_EXPOSURE_WORDS) or "".join(column.words) in _YEARS_NAMES
    return named and column.numbers is not None and not column.has(("months", "days"))


def _measures_cover(column: Profile) -> bool:
    words = set(column.words) - {"of", "covered", "cover", "enrolled", "member", "num", "n"}
    return column.has(_EXPOSURE_WORDS) or words in ({"months"}, {"days"}, {"members"}, {"lives"})


def _is_date(column: Profile, words: frozenset[str]) -> bool:
    return column.is_dated and column.has(words)


def _claims_file_roles(columns: Sequence[Profile], roles: Roles) -> dict[str, str]:
    keys = {bare_name(name) for name in roles.member}
    free = [column for column in columns if bare_name(column.name) not in keys]
    costs = sorted(outcomes.cost_columns(free), key=lambda column: not column.has(("paid",)))
    dated = roles.period is not None or isinstance(roles.exposure, dict)
    candidates = {
        "cost": costs or [c for c in free if c.numbers is not None and not c.is_whole],
        "date": sorted(
            (column for column in free if column.is_dated and dated),
            key=lambda column: column.has(("paid", "payment", "reported", *_BIRTH_WORDS)),
        ),
        "id": [c for c in free if c.has(("claim", "authorisation")) and c.has((*_ID_WORDS, "no"))],
        "benefit": [c for c in free if c.has(_BENEFIT_WORDS) and 1 < c.distinct <= 30],
    }
    return {role: found[0].name for role, found in candidates.items() if found}


def _why_no_factor(column: Profile, costs: Sequence[Profile]) -> str | None:
    if column.distinct == 0 or (column.distinct == 1 and column.levels.notna().all()):
        return "empty" if column.distinct == 0 else "the same on every row"
    if outcomes.is_outcome(column, costs):
        return "seems to be an outcome, unknown when a member is priced"
    if column.has(("premium", "premiums", "tariff", "prima")):
        return "seems to be the price in force"
    if column.has(_PERSONAL_WORDS) or (column.has(("name",)) and column.distinct > 50):
        return "personal details"
    if column.is_dated:
        return "a date"
    if _measures_cover(column):
        return "seems to measure exposure, which must be in years"
    if column.numbers is None and column.distinct > max(len(column.levels) / 2, 20):
        return "nearly every row has its own value"
    return None


def _factor_kind(column: Profile) -> tuple[str, str]:
    """The kind of a factor, and a note on its values. No member's own value is shown."""
    padded = column.is_whole and bool(column.levels.str.match(r"0\d").any())
    coded = column.distinct <= 2 or padded or (column.is_whole and column.has(_CODE_WORDS))
    if column.numbers is None or coded:
        return "categorical", f"{column.distinct:,} levels"
    return "numeric", f"{column.distinct:,} values"
