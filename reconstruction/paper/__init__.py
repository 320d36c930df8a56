"""The paper's algorithms, each under its name: HDTG, SSR, the projection, AS and AR."""
