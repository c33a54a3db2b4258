"""What each network learns from, with its corruptions and discriminators."""
