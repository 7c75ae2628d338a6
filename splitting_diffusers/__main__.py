"""`python -m splitting_diffusers`, which launchers such as `accelerate launch -m` need."""

import sys

from .cli.app import main

sys.exit(main())
