"""What files of earlier releases need in order to open. The rest of the package never asks how old a file is."""
