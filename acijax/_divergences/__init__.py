"""How far one posterior is from another."""
