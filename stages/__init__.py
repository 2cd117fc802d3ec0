"""Signal processing. Nothing here touches a socket, a clock, a file or an event loop."""
