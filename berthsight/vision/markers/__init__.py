"""Reading the target's markers, and weighing them against its edges."""
