"""Many acquisitions at once: `sweep`, and the paper's two experiments, which are sweeps too."""
