"""Problems that are not about energy: coupled, min-max and consensus."""
