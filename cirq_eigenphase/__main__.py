import sys

from cirq_eigenphase.cli.main import main

sys.exit(main())
