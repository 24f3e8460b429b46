"""The reformulation-linearization technique: the products, their choice, and the bound that multipliers prove."""
