"""What each client's flow costs the dealer, and the tiers that the clients fall into."""
