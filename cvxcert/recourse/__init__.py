"""The inner problem at one scenario after another. ``protocol`` says what a search may ask of it."""
