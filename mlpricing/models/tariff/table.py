from mlpricing.scoring.forms.rating_table import Grouping, term_name

__all__ = ["Grouping", "term_name"]
