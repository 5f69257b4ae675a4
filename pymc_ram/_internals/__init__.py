"""All that rests on behaviour which another package does not document, in one module for each package.

docs/development/architecture.md lists each use, and says what happens if that behaviour changes.
"""
