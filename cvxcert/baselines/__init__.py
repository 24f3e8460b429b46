"""The methods of Chandra and Kim as published. They are for comparison, and take LPs only."""
