"""Classes of firms, and the estimators that rest on them or on moves alone. Internal."""
