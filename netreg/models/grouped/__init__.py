"""Models of classes of firms, written on the public base classes alone. Internal."""
