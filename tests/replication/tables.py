"""Print results as Markdown tables, for the docs."""


def beside(ours, paper, digits=3):
    """Our figure, with the paper's in brackets."""
    return f"{ours:,.{digits}f} ({paper})"


def print_table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)
