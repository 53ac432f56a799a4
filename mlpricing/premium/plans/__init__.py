"""Plan designs and stop-loss, priced from each member's distribution of cost."""
