def survey_bytes(shape: tuple[int, int, int], workers: int) -> int:
    return 4 * shape[0] * min(shape[1] * shape[2], 50_000) * 3 * workers
