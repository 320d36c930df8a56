"""What crosses a wire or lies on disk. docs/protocol.md is the specification."""
