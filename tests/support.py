"""What spares the tests' other processes their start-up."""

# jsonschema, which Jupyter needs, does without this checker. Its import takes five seconds.
SLOW_IMPORT = "rfc3987_syntax"
WITHOUT_SLOW_IMPORT = f"import sys; sys.modules[{SLOW_IMPORT!r}] = None"
