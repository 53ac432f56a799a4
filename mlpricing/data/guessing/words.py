"""The words that headers use for each role."""

import re
import unicodedata


def name_words(name: str) -> tuple[str, ...]:
    """`ClaimNb`, `claim_nb` and `Claim nb.` are all ("claim", "nb"); `IDpol` is ("id", "pol")."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=^ID)(?=[a-z]{2})|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", plain
    )
    found = re.findall(r"[^\W\d_]+|\d+", spaced.lower())
    return tuple(part for word in found for part in _parted(word))


def _parted(word: str) -> tuple[str, ...]:
    """Part `STARTDATE` or `MEMBERID` into two words, where the first is a known one."""
    joined = re.fullmatch(r"(\w{2,}?)(date|dt|id|no|status|name|amount|price)", word)
    return joined.groups() if joined and joined[1] in _STEMS else (word,)


def any_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


ID = any_of("id ids uuid guid key ssn identifier rowid index unnamed mrn pid uid")
ROW_NUMBER = any_of("row rowid index unnamed")
HOLDER = any_of(
    "member policy pol contract person patient insured client customer subscriber beneficiary "
    "certificate enrollee mbr bene pat individual participant afiliado paciente asegurado"
)
HOUSEHOLD = any_of("household family hh fam")
DEPENDANT = any_of("suffix dependant dependent dep seq sequence pnum relation")
OTHER_PARTY = any_of(
    "provider prov physician doctor pharmacy hospital facility organization organisation payer "
    "plan product employer group broker agent region"
)
NUMBER = any_of("no nr num nbr number code ref")
QUANTITY = any_of("income salary value sum members lives days")
PERSONAL = any_of(
    "surname forename fname lname maiden address street email phone telephone mobile passport "
    "drivers licence license birthplace lat lon latitude longitude iban apellido"
)
# A header of these words alone is a person's name.
NAMES = HOLDER | any_of(
    "name first last middle given family full prefix suffix title owner initial"
)
# It is seldom lawful to price on these, and always right to see how prices fall on them.
PROTECTED = any_of("race racial ethnicity ethnic ethnicgroup hispanic hispan racethx raza etnia")
LIFETIME = any_of("lifetime cumulative cumul cum ever alltime ltd ytd")
CODE = any_of(
    "code cd fips zip zipcode postcode postal region zone area site plan class type category group "
    "district state county branch product"
)
SPLIT_LEVELS = any_of("train training test valid validation holdout")

PERIOD = any_of("year yr fy period quarter ano annee jahr")
PERIOD_QUALIFIERS = any_of(
    "calendar cal policy accident underwriting uw cover coverage study id fiscal financial plan "
    "benefit reporting"
)
START = any_of(
    "start from begin inception effective eff entry joined inicio began enrolled beginn debut desde"
)
END = any_of(
    "end to thru until expiry expiration termination term exit left fin "
    "stop ended through expires ende hasta"
)
BIRTH = any_of("birth born dob birthdate birthday nacimiento naissance")
SNAPSHOT = any_of("month snapshot yearmonth yyyymm")
TIME = SNAPSHOT | PERIOD | START | END | BIRTH | any_of("date dt day month snapshot fecha datum")

EXPOSURE = any_of("exposure exposures expo expos exposicion exposition")
YEARS_NAMES = any_of(
    "years time policyyears memberyears personyears lifeyears yearscovered earnedyears"
)
MONTHS = re.compile(r"\w*(months|mnths|mths)|mons|mos|mm|meses|mois|monate")
MONTH = any_of("month mnth mth mon mo")
COVER = re.compile(r"cover\w*|cvr\w*|cov|enrol\w*|elig\w*|insured|active|mem\w*|mbr|person|expo\w*")
COVER_TABLE = re.compile(r"cover\w*|enrol\w*|elig\w*|spans?|transitions?|membership\w*|polic\w+")
FILLERS = any_of("of n nb no num number tot total count cnt in")

COST = any_of(
    "amt amount amounts cost costs paid payment payments pmt pymt incurred loss losses spend "
    "spending expense expenses expenditure expenditures charge charges billed allowed reimbursed "
    "reimb reimbursement importe costo coste monto montant cout kosten betrag importo"
)
JOINED_COST = re.compile(r"\w+(dol|cost|amt|paid|reimb|pymt|spend)|\w\w+exp|(cost|amt|claimcst)\w*")
# Amounts of the same bills that the plan does not pay.
GROSS = any_of("billed allowed charge charges gross submitted claimed requested list")
PLAN = any_of("plan insurer insurance payer net benefit")
PAID = any_of(
    "paid pay netpay payable payout payment payments pmt pymt reimbursed reimb reimbursement "
    "settled approved"
)
UNIT_PRICE = any_of("unit base price each")
OTHERS = any_of(
    "oop pocket copay copayment coins coinsurance cob patient self benres pppymt share member mbr "
    "employee discount"
)
COUNT = any_of("n nb nbr nr num number count counts cnt anzahl nombre numero")
CLAIM = any_of("claim clm authorisation authorization")
EVENT = any_of(
    "claim claims nclaims numclaims clm visit visits admission admissions encounters episodes "
    "services siniestros sinistres schaden sinistri"
)
PAST = any_of("prior previous prev past last lag lagged ly baseline")
# Amounts that are known when the cover is sold.
TERMS = (
    PAST
    | LIFETIME
    | any_of(
        "insured assured limit deductible excess income salary wage wages premium cover coverage "
        "free bonus"
    )
)
DERIVED = any_of("average avg mean severity frequency freq ratio rate per max pmpm log")
TOTAL = any_of("total tot all sum claim claims")
AFTERWARDS = any_of(
    "death died dead deceased dod lapse lapsed churn churned cancelled canceled cancellation "
    "terminated termination disenrolled disenrollment renewed discharge discharged admitted "
    "readmitted readmission hospitalised hospitalized los"
)
WEIGHT = re.compile(r"\w*(wt|wgt|wght|weight|weights)|wt[a-z]{2,3}")
BODY = any_of("kg kgs lb lbs body birth bodyweight birthweight overweight underweight vehicle veh")

BENEFIT = any_of("benefit service category type care")
PAYMENT = any_of("paid payment pmt pay settled settlement adjudicated adjudication processed")
NOT_CARE = PAYMENT | BIRTH | any_of("reported received submitted death created updated loaded")
CARE = any_of("service served svc care dos incurred visit admission admitted treatment fill filled")
LINE = any_of("line ln item seq sequence segment")
_STEMS = (
    HOLDER | OTHER_PARTY | START | END | BIRTH | PAYMENT | CARE | CLAIM | NAMES | UNIT_PRICE | GROSS
) | any_of("death line total record")


def names_measure(word: str) -> bool:
    """Whether a header with this word is likely to hold a cost or an exposure."""
    patterns = (JOINED_COST, MONTHS)
    return word in COST | EXPOSURE | YEARS_NAMES or any(each.fullmatch(word) for each in patterns)
