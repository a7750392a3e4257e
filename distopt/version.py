"""The release. CHANGELOG.md says what each one has changed."""

__version__ = "0.2.0"
