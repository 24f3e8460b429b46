"""What every search runs on: counted work, one scheduler, one branch and bound, and executors. It knows no LP."""
