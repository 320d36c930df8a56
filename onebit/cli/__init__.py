"""The command line. `app` declares it; each command's module loads only when it runs."""
