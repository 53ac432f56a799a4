"""Dates and periods as people write them. A column has few distinct ones, so Python parses them."""

import datetime
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from .levels import NO_VALUE

Grain = Literal["number", "year", "fiscal year", "quarter", "month", "day"]
Digits = Literal["calendar", "serial", "count", "fiscal"]

ORDERS = ("dmy", "mdy", "ymd")
# Two-digit years up to this one's are taken for this century; later ones need `latest_year`.
DEFAULT_LATEST_YEAR = 2049

# A time of day, in text of more than ten bytes. What stays is the first group.
CLOCK = r"[T ,:_]+\d{1,2}:\d\d.*$|^(\d{5})[.,]\d+$"

_SERIAL_ZERO = datetime.date(1899, 12, 30)
# English, Spanish, Portuguese, French, German, Italian and Dutch, without accents.
_MONTH_NAMES = (
    "january enero janeiro janvier januar janner gennaio januari",
    "february febrero fevereiro fevrier februar febbraio februari",
    "march marzo marco mars marz maerz mrz maart mrt",
    "april abril avril aprile",
    "may mayo maio mai maggio mei",
    "june junio junho juin juni giugno",
    "july julio julho juillet juli luglio",
    "august agosto aout augustus",
    "september septiembre setiembre setembro septembre settembre",
    "october octubre outubro octobre oktober ottobre",
    "november noviembre novembro novembre",
    "december diciembre dezembro decembre dezember dicembre",
)
_FILLERS = re.compile(
    r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|del|of)\b"
    r"|^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b"
)


@dataclass(frozen=True)
class Moment:
    """A parsed value: its canonical text and its first day. Counted and fiscal ones have none."""

    grain: Grain
    text: str
    start: datetime.date | None


@dataclass(frozen=True)
class Convention:
    """What a single value cannot tell, and its column or the user must."""

    order: str
    latest_year: int
    # How a bare whole number is meant, or whether 2011/12 is a fiscal year.
    digits: Digits


def day_part(text: str) -> str:
    """`text` without its time of day, which leaves few distinct values. The day is as written."""
    return re.sub(CLOCK, r"\1", text, count=1, flags=re.ASCII) if len(text.encode()) > 10 else text


def is_missing(value: str) -> bool:
    """Whether `value` stands for no date."""
    return value.strip().lower() in (*NO_VALUE, "0000-00-00", "00000000", "00.00.0000")


def digits_meaning(values: Collection[str], kind: str) -> Digits:
    """How a column's bare numbers are meant: 2020 and 202003, Excel's 43905, or 1, 2, 3."""
    numbers = [int(match[1]) for value in values if (match := _whole(_fold(value)))]
    if kind == "date":
        return "serial" if any(10_000 <= number < 100_000 for number in numbers) else "calendar"
    if _are_fiscal_years(values):
        return "fiscal"
    if numbers and all(25_569 <= number < 73_051 for number in numbers):  # 1970 to 2099
        return "serial"
    calendar = Convention("ymd", DEFAULT_LATEST_YEAR, "calendar")
    return "calendar" if all(parse(str(number), calendar) for number in numbers) else "count"


def parse(value: str, convention: Convention) -> Moment | None:
    """The moment that `value` names under `convention`, or None."""
    text = _fold(value)
    if convention.digits == "fiscal":
        year = fiscal_year(value)
        return Moment("fiscal year", year, None) if year else None
    try:
        if whole := _whole(text):
            return _from_digits(whole[1], convention)
        return _from_named_period(text, convention) or _from_parts(text, convention)
    except (ValueError, OverflowError):
        return None


def period_text(value: str) -> str | None:
    """One period, such as an experiment names, as the reader would give it; None if unclear."""
    digits = digits_meaning([value], "period")
    moments = {parse(value, Convention(order, DEFAULT_LATEST_YEAR, digits)) for order in ORDERS}
    texts = {moment.text for moment in moments if moment}
    return texts.pop() if len(texts) == 1 else None


def fiscal_year(value: str) -> str | None:
    """Two years that follow each other, such as FY 2019-2020, as "2019/20"; otherwise None."""
    match = re.fullmatch(r"(?:fy ?)?(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})", _fold(value), re.ASCII)
    follows = match and str(int(match[1]) + 1).endswith(match[2])
    return f"{match[1]}/{match[2][-2:]}" if match and follows else None


def _fold(value: str) -> str:
    if not value.isascii():
        letters = unicodedata.normalize("NFKD", value)
        value = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return value.replace("\0", "").strip().lower()


def _are_fiscal_years(values: Collection[str]) -> bool:
    """On its own, 2008/09 is a month."""
    years = {fiscal_year(value) for value in values}
    if not years or None in years:
        return False
    calendar = Convention("ymd", DEFAULT_LATEST_YEAR, "calendar")
    return len(years) > 1 or not all(parse(value, calendar) for value in values)


def _whole(text: str) -> re.Match[str] | None:
    """A whole number. The fraction of one of Excel's five-digit days is the time of day."""
    whole = re.fullmatch(r"(?:year |period )?(\d{1,18})(?:[.,]0)?", text, re.ASCII)
    return whole or re.fullmatch(r"(\d{5})[.,]\d+", text, re.ASCII)


def _from_digits(digits: str, convention: Convention) -> Moment | None:
    number = int(digits)
    if convention.digits == "count":
        return Moment("number", str(number), None)
    if convention.digits == "serial":
        # Excel counts a 29 February 1900, so its first sixty days are off; nobody means them.
        return _day(_SERIAL_ZERO + datetime.timedelta(number)) if number > 60 else None
    year = int(digits[:4])
    if not (1800 <= year <= 2200 or digits == "99991231"):
        return None
    if len(digits) == 4:
        return Moment("year", digits, datetime.date(year, 1, 1))
    if len(digits) == 6:
        return _month(year, int(digits[4:]))
    if len(digits) == 8:
        return _day(datetime.date(year, int(digits[4:6]), int(digits[6:])))
    return None


def _from_named_period(text: str, convention: Convention) -> Moment | None:
    """2020-Q1, Q1 2020, 1Q20, 2020M03 and 2020-W05, which is its Monday."""
    if match := re.fullmatch(r"(\d{4})[-/ ]?([qtmw]) ?(\d\d?)", text):
        digits, unit, count = match.groups()
    elif match := re.fullmatch(r"(?:[qt]([1-4])[-/ ']*|([1-4])[qt][-/ ']*)(\d{4}|\d\d)", text):
        digits, unit, count = match[3], "q", match[1] or match[2]
    else:
        return None
    year, number = _year(digits, convention), int(count)
    if unit == "m":
        return _month(year, number)
    if unit == "w":
        return _day(datetime.date.fromisocalendar(year, number, 1))
    return Moment("quarter", f"{year}-Q{number}", datetime.date(year, 3 * number - 2, 1))


def _from_parts(text: str, convention: Convention) -> Moment | None:
    text = _FILLERS.sub(" ", text)
    if re.search(r"[^a-z0-9\s,./'_\-年月日]", text):
        return None
    numbers, words = re.findall(r"\d+", text), re.findall(r"[a-z]+", text)
    if len(words) == 1:
        month = _month_number(words[0])
        if len(numbers) == 1:
            return _month(_year(numbers[0], convention), month)
        day, year = numbers[::-1] if len(numbers) == 2 and len(numbers[0]) == 4 else numbers
        return _day(datetime.date(_year(year, convention), month, int(day)))
    if words:
        return None
    if len(numbers) == 2:
        year, number = numbers if len(numbers[0]) == 4 else numbers[::-1]
        # 2020.5 may as well be the middle of the year.
        is_month = len(year) == 4 and not re.fullmatch(r"\d{4}[.,]\d", text)
        return _month(_year(year, convention), int(number)) if is_month else None
    order = "ymd" if numbers and len(numbers[0]) == 4 else convention.order
    parts = dict(zip(order, numbers, strict=True))
    return _day(datetime.date(_year(parts["y"], convention), int(parts["m"]), int(parts["d"])))


def _month_number(word: str) -> int:
    (month,) = {
        number
        for number, names in enumerate(_MONTH_NAMES, 1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    }
    return month


def _year(digits: str, convention: Convention) -> int:
    if len(digits) == 2:
        return convention.latest_year - (convention.latest_year - int(digits)) % 100
    if len(digits) != 4:
        raise ValueError(digits)
    return int(digits)


def _month(year: int, month: int) -> Moment:
    return Moment("month", f"{year:04}-{month:02}", datetime.date(year, month, 1))


def _day(day: datetime.date) -> Moment:
    return Moment("day", day.isoformat(), day)
