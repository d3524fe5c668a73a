"""What a site serves at each instant, while plans are made, committed and outrun by events."""
