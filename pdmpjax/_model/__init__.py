"""What users write and what they get back: models, solutions and statuses."""
