"""Age in completed years."""

from .derivations import ages_on as ages_on
