"""What the logs show of price: how the desk set its own, and how clients answered it."""
