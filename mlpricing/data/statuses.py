"""Columns that say whether a claim line was paid, and which of their values count."""

from collections.abc import Mapping, Sequence
from typing import Any

from mlpricing.data.guessing.words import any_of, name_words

# A column with more values than this holds something else.
MOST_STATUSES = 30
# A status with a smaller share of the cost moves no price that anyone would notice.
_NEGLIGIBLE = 0.002

_STATUS = any_of("status stat sts disposition decision adjudication estado statut")
# What a header may say beside, unlike `marital_status` or `discharge_status`.
_OF_A_CLAIM = any_of(
    "claim claims clm line ln header payment pay pmt bill transaction txn rx service svc final "
    "current processing approval code cd desc description name reason flag ind indicator is was yn"
)
_PENDING = any_of("pending pended pend suspended hold review submitted")
_UNPAID = _PENDING | any_of(
    "denied deny denial den rejected reject rej declined refused disallowed void voided cancelled "
    "canceled duplicate unpaid withdrawn "
    "abgelehnt storniert rechazado rechazada denegado glosado anulado refuse rejete"
)
_PAID = any_of(
    "paid pd approved accepted settled closed open reopened final finalized finalised processed "
    "complete completed payable partial partially adjusted pagado pagada aprobado bezahlt paye"
)
# Of these, the words that no other kind of column holds.
_TELLING = any_of("denied rejected declined disallowed voided pended paid approved")
_LETTERS = {"p": True, "a": True, "d": False, "v": False}
_YES = any_of("1 y yes t true x")
_NO = any_of("0 n no f false")


def may_hold_statuses(header: str, values: Sequence[Any]) -> bool:
    """Tell a column of statuses by its header, or by some of its `values`."""
    own = {word for word in name_words(header) if not word.isdigit()} - _OF_A_CLAIM
    if own and own <= _STATUS:
        return True
    levels = {value.strip().casefold() for value in values if isinstance(value, str)}
    return _flag_means_paid(header) is not None or not levels.isdisjoint(_TELLING)


def counted_statuses(
    header: str, costs: Mapping[str | None, float]
) -> dict[str | None, bool | None]:
    """Say of each status whether its lines count; None where that cannot be told.

    `costs` has the sum of each status's amounts, and None stands for an empty one. Nothing is said
    of a column that has too many values, or no cost.
    """
    whole = sum(map(abs, costs.values()))
    if len(costs) > MOST_STATUSES or not whole:
        return {}
    verdicts = {status: _counts(header, status) for status in costs}
    for status, cost in costs.items():
        # Negative lines take back payments that count, whatever they are called.
        if cost < 0 or (verdicts[status] is None and cost < _NEGLIGIBLE * whole):
            verdicts[status] = True
    # Where no status says "paid", the one with most of the cost must mean it.
    largest = max(costs, key=costs.__getitem__)
    if verdicts[largest] is None and not any(_counts(header, status) for status in costs):
        verdicts[largest] = True
    return verdicts


def is_pending(status: str | None) -> bool:
    """Tell a line that waits for its payment from one that will get none."""
    return not _PENDING.isdisjoint(name_words(status or ""))


def _flag_means_paid(header: str) -> bool | None:
    """Tell `is_paid` from `denied` or `denial_code`; None for any other header."""
    words = set(name_words(header))
    own = words - _OF_A_CLAIM
    if len(own) == 1 and own <= _UNPAID - {"submitted", "review", "hold", "den"}:
        return False
    if own in ({"paid"}, {"approved"}) and words & {"flag", "ind", "indicator", "is", "was", "yn"}:
        return True
    return None


def _counts(header: str, status: str | None) -> bool | None:
    text = (status or "").casefold()
    means_paid = _flag_means_paid(header)
    if means_paid is not None and (text in _YES | _NO or not (text or means_paid)):
        return (text in _YES) == means_paid
    words = set(name_words(text))
    if words & _UNPAID:
        return bool(words & {"partial", "partially", "part"})
    if words & _PAID:
        return not words & {"not", "non", "no"}
    return _LETTERS.get(text)
