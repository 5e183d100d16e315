"""Files in and out. Heavy libraries are imported only by the functions that use them."""
