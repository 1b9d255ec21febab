// Calls to the service. A refusal is thrown as an Error with the problem's code.

import {$} from "./elements.js";

const refusal = problem => Object.assign(new Error(problem.detail), {code: problem.code});

export async function call(path, {body, signal, method = body ? "POST" : "GET", headers = {}} = {}) {
  if ($("key").value) headers.Authorization = "Bearer " + $("key").value;
  const response = await fetch(path, {method, headers, signal, body: body instanceof Blob ? body : JSON.stringify(body)});
  const reply = await response.json();
  if (!response.ok) throw refusal(reply);
  return reply;
}

// Always as a job: Chromium would answer a 408 by sending the POST again.
export async function compute(operation, body, signal, onProgress = () => {}) {
  signal.throwIfAborted();
  let job = await call(`v1/${operation}`, {body, headers: {Prefer: "respond-async"}});
  try {
    for (let pause = 10; ["queued", "running"].includes(job.state); pause = Math.min(1.5 * pause, 250)) {
      await new Promise(resolve => setTimeout(resolve, pause));
      job = await call(`v1/jobs/${job.id}`, {signal});
      if (pause > 100) onProgress(job.progress);
    }
  } finally {
    call(`v1/jobs/${job.id}`, {method: "DELETE"}).catch(() => {});  // it expires anyway
  }
  signal.throwIfAborted();
  if (job.state !== "done") throw refusal(job.problem ?? {detail: "The work was cancelled."});
  return job.result;
}
