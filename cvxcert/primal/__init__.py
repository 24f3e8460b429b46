"""What needs only feasible points of the inner problem: scans, repair, support trees and local search."""
