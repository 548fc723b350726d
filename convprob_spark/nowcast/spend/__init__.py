"""Tables of spend, for logs whose clicks have no cost of their own. They are checked before they are believed."""
