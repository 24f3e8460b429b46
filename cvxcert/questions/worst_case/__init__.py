"""How bad can the optimum get?"""
