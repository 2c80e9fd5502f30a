"""Layer 3: `ProfiledODE`, its observations, inputs and events, and the checks of each."""
