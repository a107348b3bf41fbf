"""Recording requests and answers, and replaying them."""
