"""Models, laws, the empirical measure and errors."""
