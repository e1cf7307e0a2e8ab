"""What is asked, checked once and held as a minimisation, and what is answered."""
