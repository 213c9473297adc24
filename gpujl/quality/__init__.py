"""How many dimensions are needed, and what a projection lost."""
