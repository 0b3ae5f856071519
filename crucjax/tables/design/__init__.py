"""From cells to each group's sums: what each column holds, and which terms it gives."""
