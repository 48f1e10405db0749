"""Models of the form r = m + sqrt(h) z with a recursion for h, and how they are fitted."""
