"""Age in completed years. Someone born on 29 February gains a year on 1 March."""


def age_sql(born: str, day: str, end: str) -> str:
    """SQL for the age on `day`: 0 for a birth between `day` and `end`, NULL for a later one."""
    # In dates written as yyyymmdd, the ten-thousands of a difference are the completed years.
    stamp = "(year({0}) * 10000 + month({0}) * 100 + day({0}))"
    return (
        f"CASE WHEN {born} <= {day} THEN ({stamp.format(day)} - {stamp.format(born)}) // 10000 "
        f"WHEN {born} < {end} THEN 0 END::DOUBLE"
    )
