"""Working models: their columns, how they are fitted, and the learners that can stand in for them."""
