"""One recording on its way through a sampler."""

import numpy as np

from jtpmbm._chains.diagnostics import diagnose
from jtpmbm._chains.plan import Plan
from jtpmbm._chains.record import Record
from jtpmbm._chains.runner import Chain, Job
from jtpmbm._files.recording import Recording
from jtpmbm._hypotheses.association import all_clutter
from jtpmbm._hypotheses.scene import build_scene
from jtpmbm._model.model import Model
from jtpmbm._samplers.sweep import sweep_kernel
from jtpmbm._tracking.assemble import Findings
from jtpmbm._tracking.settings import Settings


class SamplerRun:
    def __init__(self, recording: Recording, model: Model, settings: Settings) -> None:
        self.recording, self.model, self.settings = recording, model, settings
        self.scene = scene = build_scene(recording.detections, model, settings.pruning)
        size = int(scene.layout.detections) + int(scene.layout.scans) // 8 + 1
        samples = -(-int(np.clip(2e6 / size, 16, 96)) // settings.chains)
        self.plan = Plan(settings.iterations or int(np.clip(1.6e6 / size, 200, 20_000)), 1, samples, 0.5)
        self.kernel = sweep_kernel
        self.records = [Record.starting_at(all_clutter(scene).next) for _ in range(settings.chains)]
        self.seconds = 0.0

    def job(self) -> Job:
        seeds = (np.random.SeedSequence(self.settings.seed, spawn_key=(i,)) for i in range(len(self.records)))
        return Job(self.scene, [Chain(seed.generate_state(2), None, record) for seed, record in zip(seeds, self.records, strict=True)])

    def findings(self) -> Findings:
        import pandas as pd
        from jtpmbm._chains.record import count_links
        plan, records = self.plan, self.records
        diagnostics, doubt = diagnose(plan, records)
        kept = records[0].kept * len(records)
        samples = [sample for record in records for sample in record.stored] or [record.current for record in records]
        links = sum(record.links for record in records) / kept if kept else count_links(np.array(samples)) / len(samples)
        return Findings(max(records, key=lambda record: record.best_log_weight).best, samples, links, diagnostics, doubt)
