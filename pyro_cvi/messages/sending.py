"""Collect the messages that a plan's pieces send to one block."""

from collections.abc import Container

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.planning.plan import BlockPiece
from pyro_cvi.factors.designs.base import SparseDesign
from pyro_cvi.factors.factor import Messages
from pyro_cvi.factors.families.categorical import Categorical
from pyro_cvi.factors.families.positive_parameters import ScalarFamily
from pyro_cvi.messages import vectors
from pyro_cvi.messages.averages import PieceAverages
from pyro_cvi.messages.scalar_quadrature import units_read
from pyro_cvi.utils import work
from pyro_cvi.utils.numerics import compact
from pyro_cvi.utils.ranks.base import ALONE


class Sender:
    """Adds up one block's messages, each the gradient of a piece in the block's mean parameters.

    With ``repairs_gradients``, a cubature does without the gradients that are not finite.
    """

    def __init__(self, averages: PieceAverages, block_index: int, repairs_gradients: bool) -> None:
        self.averages = averages
        self.block_index = block_index
        self.repairs_gradients = repairs_gradients
        self.plan = averages.plan
        self.block = self.plan.blocks[block_index]
        self.factor = averages.factors[block_index]
        self.messages = Messages(self.plan.trace.workspace.zeros(self.block.size))

    def collect(self, exact_only: bool, skipped: Container[BlockPiece]) -> Messages:
        """Return all the messages, except those of the ``skipped`` pieces.

        With ``exact_only``, the sampled terms are left out too.
        """
        block_index = self.block_index
        if not exact_only:
            self._send_sampled()
        terms = self.plan.outside.get(block_index)
        if terms:
            message = terms.message(self.factor)
            earlier = self.messages.sampled
            self.messages.sampled = message + earlier if earlier else message
        for piece in self.plan.touching[block_index]:
            if piece in skipped:
                continue
            work.add(piece.work)
            self._send_conditions(piece)
            if block_index in piece.exponent_blocks:
                self._send_exponent(piece)
            elif block_index in piece.body_blocks:
                self._send_body(piece)
        messages = self._as_a_step_takes_them()
        is_constant = self.plan.constant_arguments.get(self.block_index, {}).get("loc")
        if is_constant is not None:
            # Through the curvature, the pull on a mean that cannot move would mislead the others.
            messages.gradient = messages.gradient.masked_fill(is_constant, 0.0)
        return messages

    def _send_sampled(self) -> None:
        """Add the one message of all the sampled terms, if the block is in any."""
        averages = self.averages
        block_index = self.block_index
        if averages.sampled and averages.noise and block_index in self.plan.sampled_blocks:
            averages.sampled.send(
                block_index,
                averages.factors,
                averages.noise,
                averages.sampled_averages(differentiate=True),
                averages.opaque_scales,
                self.messages,
            )

    def _send_conditions(self, piece: BlockPiece) -> None:
        """Send each of the block's indicators in a piece the expectation of all else in it."""
        for position, (conditioned, design) in enumerate(piece.conditions):
            if conditioned != self.block_index:
                continue
            scale = self.averages.scale(piece, without=position)
            value = self.averages.body(piece).value
            if scale is not piece.weight or piece.has_weight:
                value = compact(scale) * compact(value)
            self.messages.add(design, value.expand(scale.shape))

    def _send_exponent(self, piece: BlockPiece) -> None:
        """Add the message of a piece that has the block in its exponent."""
        assert piece.exponent is not None
        averages = self.averages
        design = piece.exponent.designs[self.block_index]
        value = averages.body(piece).value
        tied = self.plan.tied_precisions.get(self.block_index)
        if tied in piece.body_blocks and piece.predictor:
            # A precision that scales a Gaussian's own variance gains nothing from that variance.
            value = value - averages.factors[tied].variance(piece.predictor.designs[tied])
        expected = averages.scale(piece) * value
        self.messages.add(
            design, *averages.expectation.exponent_site(self.factor, design, expected)
        )

    def _send_body(self, piece: BlockPiece) -> None:
        """Add the message of a piece that has the block in its body."""
        averages = self.averages
        block_index = self.block_index
        messages = self.messages
        scale = averages.scale(piece)
        if piece.body is Body.QUADRATIC:
            tied = self.plan.tied_precisions.get(block_index)
            sums = averages.row_sums(piece)
            vectors.send_quadratic(
                piece, block_index, averages.factors, scale, messages, tied, sums
            )
        elif piece.conditional:
            averages.conditional_term(piece).send(scale, messages)
        elif piece.predictor is None:
            averages.expectation.send_joint(
                piece,
                block_index,
                averages.factors,
                scale,
                lambda: averages.body(piece),
                messages,
                self.repairs_gradients,
            )
        else:
            self._send_function_of_predictor(piece, scale)

    def _send_function_of_predictor(self, piece: BlockPiece, scale: Tensor) -> None:
        """Add the message of a body with a scalar predictor, given the piece's ``(R,)`` scale."""
        assert piece.predictor is not None
        block_index = self.block_index
        messages = self.messages
        factor = self.factor
        design = piece.predictor.designs.get(block_index)
        if piece.body is Body.LINEAR and design:
            messages.add(design, scale)
            return
        body = self.averages.body(piece)
        if body.natural is not None:
            assert isinstance(factor, ScalarFamily) and isinstance(design, SparseDesign)
            shares = scale.unsqueeze(-1) * body.natural
            units = units_read(design, factor)
            messages.add_natural(torch.zeros_like(factor.eta).index_add_(0, units, shares))
            return
        assert body.slope is not None and body.curvature is not None
        if design is None:  # the block is in a side of the piece's inner product
            vectors.send_product(
                piece, block_index, self.averages.factors, scale, body.slope, messages
            )
        else:
            messages.add(design, scale * body.slope, scale * body.curvature)

    def _as_a_step_takes_them(self) -> Messages:
        """Return the messages divided by the block's weight in the ELBO, and summed over ranks."""
        block = self.block
        messages = self.messages
        ranks = self.plan.ranks
        if isinstance(block.weight, Tensor):
            assert isinstance(self.factor, Categorical)
            return self.factor.unweighted(messages, block.weight.to(self.factor.mean))
        if block.weight != 1:
            messages = messages.divided(block.weight)
        # With tied sites the coordinates are this rank's rows, and the factor sums over the ranks.
        if ranks is ALONE or block.is_sharded or block.structure.has_tied_sites:
            return messages
        return messages.over(ranks)
