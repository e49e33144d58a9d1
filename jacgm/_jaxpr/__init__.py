"""An interpreter for users' functions: it lifts their data, widens them and reads their traits."""
