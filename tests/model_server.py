"""A small stand-in for vLLM on loopback, built on plain transformers. test_vllm.py holds it against the real one."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import torch
import transformers
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer


def error(status, message):
    return status, {"error": {"message": message, "code": status}}


class ModelServer(ThreadingHTTPServer):
    """`tamper(path, request, reply)` may change a reply in place, or return another status and body.

    With the status None, the server hangs up.
    """

    request_queue_size = 64

    def __init__(self, folder, pooling=False, names=None, tamper=None, takes_adapters=False):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.names, self.pooling, self.tamper = names or [str(folder)], pooling, tamper
        self.model = (AutoModelForSequenceClassification if pooling else AutoModelForCausalLM).from_pretrained(folder)
        self.tokenizer = AutoTokenizer.from_pretrained(folder)
        self.requests, self.keys, self.headers = [], set(), []
        self.folder, self.takes_adapters, self.adapters = folder, takes_adapters, {}

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    @torch.inference_mode()
    def answer(self, path, request):
        if path == "/v1/models":
            return 200, {"object": "list", "data": [{"id": name, "root": name} for name in self.names]}
        if path == "/v1/load_lora_adapter" and self.takes_adapters:
            from peft import PeftModel

            base = AutoModelForCausalLM.from_pretrained(self.folder)
            self.adapters[request["lora_name"]] = PeftModel.from_pretrained(base, request["lora_path"])
            return 200, b"Success"
        if path == "/v1/unload_lora_adapter" and self.takes_adapters:
            del self.adapters[request["lora_name"]]
            return 200, b"Success"
        if path != ("/classify" if self.pooling else "/v1/completions"):
            return 404, {"detail": "Not Found"}
        if request["model"] not in (*self.names, *self.adapters):
            return error(404, f"The model `{request['model']}` does not exist.")
        if self.pooling:
            return 200, {"data": [self._classify(request, index) for index in range(len(request["input"]))]}
        if request.get("max_tokens", 16) > self.model.config.max_position_embeddings:
            return error(400, "max_tokens cannot be greater than max_model_len")
        if len(request.get("stop", [])) > 4:
            return error(400, "stop takes at most 4 strings")
        return 200, {"choices": [self._complete(request, index) for index in range(request.get("n", 1))]}

    def _classify(self, request, index):
        ids = torch.tensor([request["input"][index]])
        if hasattr(self.model, "score"):  # a causal model, which vLLM reads at its last token, even if that is padding
            logits = self.model.score(self.model.model(ids).last_hidden_state[0, -1])
        else:
            logits = self.model(ids).logits[0]
        if request.get("use_activation", True):
            logits = logits.sigmoid() if len(logits) == 1 else logits.softmax(-1)
        return {"index": index, "probs": logits.tolist(), "num_classes": len(logits)}

    def _complete(self, request, index):
        own = self.model.generation_config  # its defaults apply to whatever a request leaves out
        temperature, top_p = (request.get(name, getattr(own, name) or 1.0) for name in ("temperature", "top_p"))
        warpers = [transformers.TemperatureLogitsWarper(float(temperature or 1e-5))]
        warpers += [transformers.TopKLogitsWarper(request["top_k"])] if request.get("top_k", 0) > 0 else []
        warpers += [transformers.TopPLogitsWarper(top_p)]
        ends = {*torch.tensor(own.eos_token_id).flatten().tolist(), *request.get("stop_token_ids", [])}
        draws = torch.Generator().manual_seed(request.get("seed", 0) + index)
        model, tokens, log_probs, stop = self.adapters.get(request["model"], self.model), [], [], None
        while stop is None and len(tokens) < request.get("max_tokens", 16):
            logits = model(torch.tensor([request["prompt"] + tokens]), use_cache=False).logits[:, -1].float()
            scores = transformers.LogitsProcessorList(warpers)(None, logits)
            tokens.append(torch.multinomial(scores.softmax(-1), 1, generator=draws).item())
            log_probs.append(logits.log_softmax(-1)[0, tokens[-1]].item())
            text = self.tokenizer.decode(tokens, skip_special_tokens=True)
            stop = tokens[-1] if tokens[-1] in ends else next((s for s in request.get("stop", []) if s in text), None)
        has_ids = request.get("return_token_ids")
        return {
            "index": index,
            "logprobs": None if request.get("logprobs") is None else {"token_logprobs": log_probs},
            "finish_reason": "length" if stop is None else "stop",
            "stop_reason": None if stop == self.tokenizer.eos_token_id else stop,
            "token_ids": tokens if has_ids else None,
            "prompt_token_ids": request["prompt"] if has_ids else None,
        }


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        self.server.requests.append(request)
        self.server.keys.add(self.headers["Authorization"])
        self.server.headers.append(self.headers)
        status, reply = self.server.answer(self.path, request)
        if self.server.tamper is not None:
            status, reply = self.server.tamper(self.path, request, reply) or (status, reply)
        if status is None:
            return
        body = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        try:
            self.send_response(status)
            self.send_header("Content-Type", "text/plain" if reply == b"Success" else "application/json")
            self.send_header("Content-Length", len(body))
            self.send_header("retry-after-ms", 1)
            self.end_headers()
            self.wfile.write(body)
        except ConnectionError:  # the client has timed out
            pass

    do_GET = do_POST

    def log_message(self, *args):
        pass
