"""From a user's function to its derivatives. Only this layer touches pyadjoint."""
