"""The Live tab: its controls and audio thread in the browser, and its socket on the server."""
