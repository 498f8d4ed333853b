"""A city, mapped in blocks that are stored, so that a run resumes and can be shared out."""
